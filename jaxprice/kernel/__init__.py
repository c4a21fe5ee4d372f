"""Pure array mathematics: the normal tail, the premium, its Greeks, mixtures and roots."""

from jaxprice.kernel import gaussian, mixture
from jaxprice.kernel.derivatives import Greeks, all_greeks
from jaxprice.kernel.dtypes import floats_in, in_own_precision, namespace, precision_of, tracing
from jaxprice.kernel.elementary import horner, slope_of
from jaxprice.kernel.gaussian import Contract
from jaxprice.kernel.mixture import (
    Mixture,
    components,
    draw_payouts,
    expect,
    expected_fare,
    mean_deviation,
    slowed,
    slowing_slope,
)
from jaxprice.kernel.normal import FAR, precision, tail
from jaxprice.kernel.roots import Curve, falling_root, value_and_slope
from jaxprice.kernel.shapes import PerRow, PerTrip, Scalar, Tensor, Term, check_shapes
from jaxprice.kernel.tariff import QUEBEC, Tariff
