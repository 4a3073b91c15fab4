from rareq._core import Lanes as Lanes
