"""How likely is it that two queues in series hold 100 customers before they next empty?"""

import rareq

network = rareq.tandem(arrival=1, services=[4, 2])
overflow = rareq.Overflow(network, level=100)
print(rareq.estimate(overflow))
print(rareq.exact(overflow))
