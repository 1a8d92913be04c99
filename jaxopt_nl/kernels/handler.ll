; The one handler of XLA's typed FFI, which runs any kernel on the threads of XLA's pool.
; Offsets are those of the structures in xla/ffi/api/c_api.h, which jaxlib ships.

; The first operand of a call: this, the shape of the batch, and the kernel's object code.
%Header = type { i64, i64, i64, i64 }  ; key, bytes of scratch, members, most threads
; A loaded kernel. Its users are negative while it is being replaced.
%Slot = type { i64, i64, ptr }  ; key, users, code
; One call. A helper may start after the call has ended, so the last owner frees it.
%Job = type { i64, [15 x i64], i64, i64, i64, i64, ptr, [3 x i64], [0 x ptr] }
; next member, padding, members, owners, helpers at work, bytes of scratch, code, padding, buffers

@slots = global [256 x %Slot] zeroinitializer
@loader = global ptr null
@failure = private constant [57 x i8] c"jaxopt_nl could not load a kernel, or find memory for it\00"

declare ptr @malloc(i64)
declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare i32 @sched_yield()

define internal ptr @field(ptr %structure, i64 %offset) {
  %place = getelementptr i8, ptr %structure, i64 %offset
  %value = load ptr, ptr %place
  ret ptr %value
}

define i1 @evict(i64 %number) {
  %users = getelementptr %Slot, ptr @slots, i64 %number, i32 1
  %swap = cmpxchg ptr %users, i64 0, i64 -4294967296 seq_cst seq_cst
  %unused = extractvalue { i64, i1 } %swap, 1
  ret i1 %unused
}

define void @publish(i64 %number, i64 %key, ptr %code) {
  %slot = getelementptr %Slot, ptr @slots, i64 %number
  %users = getelementptr %Slot, ptr %slot, i64 0, i32 1
  %place = getelementptr %Slot, ptr %slot, i64 0, i32 2
  store ptr %code, ptr %place
  store atomic i64 %key, ptr %slot seq_cst, align 8
  atomicrmw add ptr %users, i64 4294967296 seq_cst
  ret void
}

; The slot of a header's kernel, with one more user. It is loaded if need be; null if that fails.
define internal ptr @acquire(ptr %header) {
entry:
  %key = load i64, ptr %header
  br label %look
look:
  %number = phi i64 [0, %entry], [%following, %next], [0, %load]
  %slot = getelementptr %Slot, ptr @slots, i64 %number
  %found = load atomic i64, ptr %slot seq_cst, align 8
  %same = icmp eq i64 %found, %key
  br i1 %same, label %take, label %next
take:
  %users = getelementptr %Slot, ptr %slot, i64 0, i32 1
  %before = atomicrmw add ptr %users, i64 1 seq_cst
  %open = icmp sge i64 %before, 0
  %again = load atomic i64, ptr %slot seq_cst, align 8
  %still = icmp eq i64 %again, %key
  %ours = and i1 %open, %still
  br i1 %ours, label %done, label %undo
undo:
  atomicrmw sub ptr %users, i64 1 seq_cst
  br label %next
next:
  %following = add i64 %number, 1
  %more = icmp ult i64 %following, 256
  br i1 %more, label %look, label %load
load:
  %loader = load ptr, ptr @loader
  %answer = call i64 %loader(ptr %header)
  %loaded = icmp eq i64 %answer, %key
  br i1 %loaded, label %look, label %done
done:
  %result = phi ptr [%slot, %take], [null, %load]
  ret ptr %result
}

; Solve members until none is left; false if there is no memory for that.
define internal i1 @work(ptr %job) {
  %bytes.at = getelementptr %Job, ptr %job, i64 0, i32 5
  %bytes = load i64, ptr %bytes.at
  %padded = add i64 %bytes, 64
  %memory = call ptr @malloc(i64 %padded)
  %given = icmp ne ptr %memory, null
  br i1 %given, label %run, label %done
run:
  %address = ptrtoint ptr %memory to i64
  %negated = sub i64 0, %address
  %gap = and i64 %negated, 63
  %scratch = getelementptr i8, ptr %memory, i64 %gap
  %code.at = getelementptr %Job, ptr %job, i64 0, i32 6
  %code = load ptr, ptr %code.at
  %buffers = getelementptr %Job, ptr %job, i64 0, i32 8
  call void %code(ptr %scratch, ptr %buffers, ptr %job)
  call void @free(ptr %memory)
  br label %done
done:
  ret i1 %given
}

define internal void @leave(ptr %job) {
  %owners = getelementptr %Job, ptr %job, i64 0, i32 3
  %before = atomicrmw sub ptr %owners, i64 1 seq_cst
  %last = icmp eq i64 %before, 1
  br i1 %last, label %free, label %done
free:
  call void @free(ptr %job)
  br label %done
done:
  ret void
}

define internal void @help(ptr %job) {
  %busy = getelementptr %Job, ptr %job, i64 0, i32 4
  atomicrmw add ptr %busy, i64 1 seq_cst
  %next = load atomic i64, ptr %job seq_cst, align 8
  %count.at = getelementptr %Job, ptr %job, i64 0, i32 2
  %count = load i64, ptr %count.at
  %left = icmp slt i64 %next, %count
  br i1 %left, label %run, label %done
run:
  call i1 @work(ptr %job)
  br label %done
done:
  atomicrmw sub ptr %busy, i64 1 seq_cst
  call void @leave(ptr %job)
  ret void
}

; Call the function at an offset of the API with two arguments after the context; true if it works.
define internal i1 @ask(ptr %frame, i64 %offset, i64 %size, ptr %first, ptr %second) {
  %arguments = alloca [5 x ptr]
  %api = call ptr @field(ptr %frame, i64 16)
  %context = call ptr @field(ptr %frame, i64 24)
  %a = insertvalue { i64, ptr, ptr, ptr, ptr } zeroinitializer, i64 %size, 0
  %b = insertvalue { i64, ptr, ptr, ptr, ptr } %a, ptr %context, 2
  %c = insertvalue { i64, ptr, ptr, ptr, ptr } %b, ptr %first, 3
  %d = insertvalue { i64, ptr, ptr, ptr, ptr } %c, ptr %second, 4
  store { i64, ptr, ptr, ptr, ptr } %d, ptr %arguments
  %function = call ptr @field(ptr %api, i64 %offset)
  %error = call ptr %function(ptr %arguments)
  %fine = icmp eq ptr %error, null
  br i1 %fine, label %done, label %discard
discard:
  %e = insertvalue { i64, ptr, ptr } { i64 24, ptr null, ptr null }, ptr %error, 2
  store { i64, ptr, ptr } %e, ptr %arguments
  %destroy = call ptr @field(ptr %api, i64 64)  ; XLA_FFI_Error_Destroy
  call void %destroy(ptr %arguments)
  br label %done
done:
  ret i1 %fine
}

; Schedule helpers, until the call has the `most` threads or all of the pool's.
define internal void @recruit(ptr %frame, ptr %job, i64 %most) {
entry:
  %threads.at = alloca i64
  store i64 1, ptr %threads.at
  %owners = getelementptr %Job, ptr %job, i64 0, i32 3
  %several = icmp sgt i64 %most, 1
  br i1 %several, label %count, label %done
count:
  call i1 @ask(ptr %frame, i64 144, i64 32, ptr %threads.at, ptr null)  ; ThreadPool_NumThreads
  %threads = load i64, ptr %threads.at
  %wanted = call i64 @llvm.smin.i64(i64 %threads, i64 %most)
  br label %test
test:
  %present = phi i64 [1, %count], [%following, %add]
  %more = icmp slt i64 %present, %wanted
  br i1 %more, label %add, label %done
add:
  atomicrmw add ptr %owners, i64 1 seq_cst
  %queued = call i1 @ask(ptr %frame, i64 136, i64 40, ptr @help, ptr %job)  ; ThreadPool_Schedule
  %following = add i64 %present, 1
  br i1 %queued, label %test, label %undo
undo:
  atomicrmw sub ptr %owners, i64 1 seq_cst
  br label %done
done:
  ret void
}

; List the data of some buffers, of which there is at least one.
define internal void @list(ptr %buffers, i64 %count, ptr %into) {
entry:
  br label %one
one:
  %k = phi i64 [0, %entry], [%following, %one]
  %offset = mul i64 %k, 8
  %buffer = call ptr @field(ptr %buffers, i64 %offset)
  %data = call ptr @field(ptr %buffer, i64 24)
  %place = getelementptr ptr, ptr %into, i64 %k
  store ptr %data, ptr %place
  %following = add i64 %k, 1
  %more = icmp slt i64 %following, %count
  br i1 %more, label %one, label %done
done:
  ret void
}

; Run a job with the helpers that come in time. It waits only for those that are at work.
define internal i1 @run(ptr %frame, ptr %job, ptr %header, ptr %slot) {
entry:
  %fields = load %Header, ptr %header
  %bytes = extractvalue %Header %fields, 1
  %count = extractvalue %Header %fields, 2
  %most = extractvalue %Header %fields, 3
  %code = call ptr @field(ptr %slot, i64 16)
  %a = insertvalue { i64, i64, i64, i64, ptr } { i64 0, i64 1, i64 0, i64 0, ptr null }, i64 %count, 0
  %b = insertvalue { i64, i64, i64, i64, ptr } %a, i64 %bytes, 3
  %c = insertvalue { i64, i64, i64, i64, ptr } %b, ptr %code, 4
  %shared = getelementptr %Job, ptr %job, i64 0, i32 2
  store { i64, i64, i64, i64, ptr } %c, ptr %shared
  call void @recruit(ptr %frame, ptr %job, i64 %most)
  %worked = call i1 @work(ptr %job)
  atomicrmw max ptr %job, i64 %count seq_cst
  %busy = getelementptr %Job, ptr %job, i64 0, i32 4
  br label %test
test:
  %helpers = load atomic i64, ptr %busy seq_cst, align 8
  %alone = icmp eq i64 %helpers, 0
  br i1 %alone, label %done, label %wait
wait:
  call i32 @sched_yield()
  br label %test
done:
  call void @leave(ptr %job)
  ret i1 %worked
}

define ptr @handler(ptr %frame) {
entry:
  %arguments = alloca { i64, ptr, ptr, i32 }
  %extension = call ptr @field(ptr %frame, i64 8)
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %find, label %describe
describe:  ; The only extension asks for the version of the API.
  %metadata = call ptr @field(ptr %extension, i64 24)
  %version = getelementptr i8, ptr %metadata, i64 24
  store <2 x i32> <i32 0, i32 1>, ptr %version, align 4
  ret ptr null
find:
  %operands = call ptr @field(ptr %frame, i64 72)
  %first = load ptr, ptr %operands
  %header = call ptr @field(ptr %first, i64 24)
  %slot = call ptr @acquire(ptr %header)
  %loaded = icmp ne ptr %slot, null
  br i1 %loaded, label %begin, label %fail
begin:
  %ins.at = getelementptr i8, ptr %frame, i64 56
  %ins = load i64, ptr %ins.at
  %outs.at = getelementptr i8, ptr %frame, i64 96
  %outs = load i64, ptr %outs.at
  %both = add i64 %ins, %outs
  %words = add i64 %both, 24
  %job = call ptr @calloc(i64 %words, i64 8)
  %given = icmp ne ptr %job, null
  br i1 %given, label %solve, label %end
solve:
  %inputs = getelementptr %Job, ptr %job, i64 0, i32 8
  call void @list(ptr %operands, i64 %ins, ptr %inputs)
  %results = call ptr @field(ptr %frame, i64 112)
  %outputs = getelementptr ptr, ptr %inputs, i64 %ins
  call void @list(ptr %results, i64 %outs, ptr %outputs)
  %worked = call i1 @run(ptr %frame, ptr %job, ptr %header, ptr %slot)
  br label %end
end:
  %fine = phi i1 [false, %begin], [%worked, %solve]
  %users = getelementptr %Slot, ptr %slot, i64 0, i32 1
  atomicrmw sub ptr %users, i64 1 seq_cst
  br i1 %fine, label %done, label %fail
done:
  ret ptr null
fail:
  store { i64, ptr, ptr, i32 } { i64 28, ptr null, ptr @failure, i32 8 }, ptr %arguments
  %api = call ptr @field(ptr %frame, i64 16)
  %create = call ptr @field(ptr %api, i64 48)  ; XLA_FFI_Error_Create
  %error = call ptr %create(ptr %arguments)
  ret ptr %error
}
