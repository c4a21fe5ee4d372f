"""Scheduled rides, memberships and discounts; their abuse; and the design of strikes."""

from jaxprice.products.abuse import (
    Exercise,
    Months,
    long_ride_exposure,
    selective_exercise,
    simulate_months,
)
from jaxprice.products.book import Book, optimize_strikes
from jaxprice.products.contracts import (
    Quote,
    commuter_membership,
    discount_membership,
    fixed_discount,
    membership,
    scheduled,
)
from jaxprice.products.rides import COUNTERFACTUAL, Rides, future_pickups
from jaxprice.products.solving import Solution, Status, cap_for_fee, implied_variance, strike_for
from jaxprice.products.surfaces import frontier, greeks_surface
from jaxprice.products.tables import solved_quotes

__all__ = [
    "Book",
    "Exercise",
    "Months",
    "Quote",
    "Rides",
    "Solution",
    "Status",
    "cap_for_fee",
    "commuter_membership",
    "discount_membership",
    "fixed_discount",
    "frontier",
    "greeks_surface",
    "implied_variance",
    "long_ride_exposure",
    "membership",
    "optimize_strikes",
    "scheduled",
    "selective_exercise",
    "simulate_months",
    "strike_for",
]
