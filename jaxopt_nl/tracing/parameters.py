"""The parameters of each primitive that the rules for traced programs understand.

A parameter can change what a primitive means, and new versions of JAX add some. So no rule applies
to an equation with any that is not named here: the equation is left as it is, and nothing is
assumed of its results.
"""

from typing import Any

_PLACEMENT = frozenset({"sharding", "out_sharding"})  # They say where a result lives.

_NAMES = {
    "cbrt cos erf erfc exp exp2 expm1 log log1p log2 logistic rsqrt sin sqrt tan tanh": "accuracy",
    "argmax argmin": "axes index_dtype",
    "bitcast_convert_type": "new_dtype",
    "bcoo_dot_general bcsr_dot_general": "dimension_numbers lhs_spinfo preferred_element_type",
    "broadcast_in_dim": "broadcast_dimensions shape",
    "call_hi_primitive": "_prim",
    "closed_call eval_jaxpr": "call_jaxpr",
    "concatenate": "dimension",
    "conj": "input_dtype",
    "cond": "branches branches_platforms",
    "conv_general_dilated": """batch_group_count dimension_numbers feature_group_count lhs_dilation
        padding precision preferred_element_type rhs_dilation window_strides""",
    "convert_element_type": "new_dtype weak_type",
    "cumlogsumexp cummax cummin cumprod cumsum": "axis reverse",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_linear_solve": "const_lengths jaxprs",
    "custom_vjp_call": "bwd call_jaxpr fwd_jaxpr_thunk num_consts out_trees symbolic_zeros",
    "custom_vmap_call": "call in_tree out_tree rule",
    "device_put": "copy_semantics devices srcs",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "eigh": "algorithm lower sort_eigenvalues subset_by_index",
    "empty empty2": "dtype memory_space shape",
    "fft": "fft_lengths fft_type",
    "gather": "dimension_numbers fill_value indices_are_sorted mode slice_sizes unique_indices",
    "addupdate get swap": "tree",
    "integer_pow": "y",
    "iota": "dimension dtype shape",
    "jit": """compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline jaxpr
        keep_unused name out_layouts out_shardings""",
    "lu_pivots_to_permutation": "permutation_size",
    "name": "name",
    "new_ref": "kind memory_space pin",
    "pad": "padding_config",
    "platform_index": "platforms",
    "polynomial": "unroll",
    "pvary reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum": "axes",
    "reduce_precision": "exponent_bits mantissa_bits",
    "reduce_window_max reduce_window_min reduce_window_sum": """base_dilation padding
        window_dilation window_dimensions window_strides""",
    "remat2": "differentiated jaxpr policy prevent_cse",
    "reshape": "dimensions new_sizes",
    "reshard": "concrete_mesh dst_sharding reduction_order",
    "rev squeeze": "dimensions",
    "round": "rounding_method",
    "scan": "ft_in ft_out jaxpr length num_carry num_consts reverse unroll",
    "scatter": "dimension_numbers indices_are_sorted mode unique_indices",
    "scatter-add scatter-max scatter-min scatter-mul scatter-sub": """dimension_numbers
        indices_are_sorted mode unique_indices update_consts update_jaxpr""",
    "sharding_constraint": "context_mesh layout unconstrained_dims",
    "slice": "limit_indices start_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "axis sizes",
    "stack unstack": "axis",
    "tile": "reps",
    "top_k": "axis is_stable k",
    "transpose": "permutation",
    "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
}
_UNDERSTOOD = {
    primitive: _PLACEMENT.union(names.split())
    for primitives, names in _NAMES.items()
    for primitive in primitives.split()
}

_UNSET: dict[str, dict[str, Any]] = {
    "mul": {"out_dtype": None},
    "scatter": {"update_consts": (), "update_jaxpr": None},
}
"""Parameters that are understood only with these values. `.at[].apply` is a scatter with others."""


def is_understood(equation: Any) -> bool:
    """Whether the rules for an equation's primitive know all of its parameters."""
    name, params = equation.primitive.name, equation.params
    unset = _UNSET.get(name, {})
    others = params.keys() - _UNDERSTOOD.get(name, _PLACEMENT)
    return all(key in unset and _is_same(params[key], unset[key]) for key in others)


def kind_of(equation: Any) -> str | None:
    """The name under which rules know an equation, or None if they must decline it."""
    return equation.primitive.name if is_understood(equation) else None


def _is_same(value: Any, unset: Any) -> bool:
    return type(value) is type(unset) and value == unset
