"""The public functions of arrays, which take any numbers and keep their shapes and dtypes."""

from jaxprice.arrays.dispatch import elementwise
from jaxprice.arrays.mixtures import Mixture
from jaxprice.arrays.precision import in_own_precision
from jaxprice.arrays.premiums import greeks, mixture_greeks, mixture_premium, premium, some_greeks
