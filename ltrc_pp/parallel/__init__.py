"""Who does the work on shards: this process's threads, other processes, or a Dask cluster's workers.

A team holds one value for each shard, and runs a task on each. Results come in the order of the shards, so sums over
them do not depend on who did what.
"""

from ltrc_pp.parallel.cluster import Cluster
from ltrc_pp.parallel.local import Held, Threads
from ltrc_pp.parallel.processes import Processes

Team = Threads | Processes | Cluster

__all__ = ["Cluster", "Held", "Processes", "Team", "Threads"]
