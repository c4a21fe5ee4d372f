"""The cap and the fee to offer: who buys, what a sale then costs, and limits on the book."""

from jaxprice.offers.arrays import encode_offers, offer_arrays
from jaxprice.offers.choice import FeeRules, results
from jaxprice.offers.coverage import Coverage, Range, cap_covariates
from jaxprice.offers.curve import CHANNELS, RAW, Curve, Effects, Scaling, second_order
from jaxprice.offers.demand import Check, Demand, feature_rows, load_demand, options_of, save_demand
from jaxprice.offers.ladder import Ladder, Ride, for_each_ride, rides_of
from jaxprice.offers.limits import Limits
from jaxprice.offers.offering import SAMPLE, Offering, sample_of
from jaxprice.offers.tables import offer
