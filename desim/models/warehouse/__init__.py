"""Warehouses in which one vehicle fetches orders, and slows with each item."""

from desim.models.warehouse.lanes import LaneWarehouse
from desim.models.warehouse.tours import TourWarehouse

__all__ = ["LaneWarehouse", "TourWarehouse"]
