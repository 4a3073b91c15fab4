from rareq._core import BackwardLanes as BackwardLanes
from rareq._core import Lanes as Lanes
