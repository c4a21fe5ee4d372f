"""Pure array mathematics: the normal tail, the premium, its Greeks, mixtures and roots."""

from jaxprice.kernel import fares, gaussian, mixture, pieces
from jaxprice.kernel.contract import (
    Contract,
    Distance,
    Distances,
    Metered,
    Window,
    check_compatible,
    unmetered,
)
from jaxprice.kernel.cpu import (
    FEWEST_ROWS,
    ends_kernel,
    exp,
    fuse_outputs,
    in_tiles,
    inverse_sqrt,
    log,
    materialised,
    on_circle,
    product,
    running_total,
    tiled,
    total_of_rows,
    unfused,
)
from jaxprice.kernel.derivatives import Greeks, all_greeks
from jaxprice.kernel.distribution import crps, crps_of_components, fare_quantile, quantile, survival
from jaxprice.kernel.elementary import (
    clip,
    exp_arsinh,
    horner,
    lookup,
    take_rows,
    total,
    zero_with_gradient,
)
from jaxprice.kernel.meter import Bend, Error, Fixed, Meter, excess
from jaxprice.kernel.mixture import (
    Component,
    Gaussians,
    components,
    draw_payouts,
    draw_trips,
    expect,
    expected_fare,
    mean_deviation,
    mean_distance,
    metered_fare,
    moments,
    sample_durations,
    slowed,
    trip_at,
    weighted_sum,
)
from jaxprice.kernel.normal import FAR, inverse_sd_of, standardise, tail, tail_mean
from jaxprice.kernel.numbers import as_floats, as_numbers, is_sequence, namespace
from jaxprice.kernel.roots import Curve, decreasing_root, value_and_slope
from jaxprice.kernel.shapes import PerComponent, PerRow, PerTrip, Scalar, Tensor, Term, check_shapes
from jaxprice.kernel.slopes import composable, row_wise
from jaxprice.kernel.tariff import QUEBEC, Tariff
