"""What each JAX primitive does to smoothness. A primitive listed nowhere is refused."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


ORDERINGS = _names("lt le gt ge lt_to le_to")
EQUALITIES = _names("eq ne eq_to is_finite")
LOGIC = _names("and or not reduce_and reduce_or")

# Piecewise constant, though their result is floating.
STEPS = _names("floor ceil round sign")

EXTREMES = _names("reduce_max reduce_min")
RUNNING_EXTREMES = _names("cummax cummin")

SMOOTH_ELEMENTWISE = _names("""
    acos acosh acospi add add_any asin asinh asinpi atan atanh atanpi cbrt
    complex conj convert_element_type copy cos cosh cospi device_put digamma div erf erf_inv erfc
    exp exp2 exp2m1 expm1 fma fmuladd igamma igammac imag integer_pow lgamma log log1p log2 log2p1
    logistic mul name neg nextafter one_minus_square polygamma polynomial pow real
    regularized_incomplete_beta rsqrt select_n sharding_constraint sin sinh sinpi sqrt square stage
    stop_gradient sub tan tanh tanpi zeta smooth_call
""")
ELEMENTWISE = SMOOTH_ELEMENTWISE | _names("abs atan2 bessel_i0e bessel_i1e clamp max min rem")

# Each element of the result comes from the same element of each operand.
POINTWISE = (ELEMENTWISE | ORDERINGS | EQUALITIES | STEPS) - _names("smooth_call device_put")
POINTWISE |= _names("and or not xor shift_left shift_right_logical shift_right_arithmetic")
JOINS = {f"reduce_{op}": op for op in ("max", "min", "and", "or")}
JOINS |= {"reduce_sum": "add", "reduce_prod": "mul"}

# These only move elements about; their integer operands are positions.
SELECTIONS = _names("""
    broadcast_in_dim dynamic_slice gather reshape rev slice split squeeze tile transpose unstack
""")
REARRANGEMENTS = SELECTIONS | _names("concatenate dynamic_update_slice pad scatter stack")
CUMULATIVE = _names("cumsum cumprod cumlogsumexp") | RUNNING_EXTREMES

SMOOTH = (
    SMOOTH_ELEMENTWISE
    | REARRANGEMENTS
    | (CUMULATIVE - RUNNING_EXTREMES)
    | _names("""
        cholesky conv_general_dilated custom_linear_solve dot_general fft optimization_barrier
        reduce_prod reduce_sum reduce_window_sum scatter-add scatter-mul scatter-sub
        triangular_solve tridiagonal_solve geqrf householder_product lu lu_pivots_to_permutation qr
        ormqr
    """)
)

# JAX functions that are smooth, though written with comparisons and maxima for accuracy.
SMOOTH_ELEMENTWISE_FUNCTIONS = _names("""
    betaln erfcx exp1 expi expit hypot i0 i1 log1mexp log_ndtr log_sigmoid logaddexp logaddexp2
    logit mish ndtr ndtri sinc softplus xlog1py xlogy gamma _gamma_real_impl
""")
SMOOTH_FUNCTIONS = SMOOTH_ELEMENTWISE_FUNCTIONS | _names("""
    cholesky det inv lstsq _lstsq log_softmax logsumexp softmax solve
""")

# JAX functions whose jump is easier to name than to find among their operations.
WHOLE_FUNCTIONS = _names("signbit slogdet")

# These jump, whatever else they do.
JUMPS = ORDERINGS | STEPS | _names("argmax argmin rem searchsorted signbit top_k")

# A jump can hide behind a division by zero or a branch cut, but not among these.
CONTINUOUS = REARRANGEMENTS | CUMULATIVE | EXTREMES | JUMPS | EQUALITIES | LOGIC
CONTINUOUS |= _names("""
    abs add add_any clamp conv_general_dilated convert_element_type copy cos dot_general erf erfc
    exp expm1 log1p logistic max min mul neg reduce_prod reduce_sum scatter-add select_n sin sort
    sqrt square stop_gradient sub tanh
""")

# These can make a NaN or an infinity out of finite operands.
PARTIAL = _names("""
    acos acosh asin atanh digamma div erf_inv igamma igammac integer_pow lgamma
    log log1p log2 pow regularized_incomplete_beta rsqrt sqrt
""")

# LAPACK routines on a CPU.
DECOMPOSITIONS = _names("cholesky eigh geqrf householder_product lu qr svd triangular_solve")

RANDOM_DRAWS = _names("random_bits random_gamma random_poisson")
MUTATIONS = _names("addupdate empty_ref freeze get new_ref swap")

# Operations that `_draws` makes, whose last operand is normal scores. A count's results are the
# draw, its log probability, and the probabilities that are exactly zero.
BITS = "glrjax_bits"
COUNT = "glrjax_count"
