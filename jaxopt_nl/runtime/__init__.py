"""Running a solve, alone or as a batch.

`pool` is the entry for a solve, and `functions` for a derivative or a covariance. `shards` divides
a batch among devices. `paths` and `platforms` choose between a kernel and XLA. On XLA, a CPU runs a
batch by `refilling` and an accelerator by `narrowing`, with the number of lanes from `width`.
`fusing`, `lanes` and `entries` replace `vmap` on an accelerator. `tuning`, `unrolling` and
`empties` work around weaknesses of XLA.
"""
