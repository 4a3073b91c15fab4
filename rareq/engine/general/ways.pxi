# Drawing the way of a launch, and closing the nodes that it does not need. `Nearness` in `guide.py` explains the draw.

cdef class WayChoice(Windows):
    cdef const uint64_t *way_slots
    cdef const double *near_offsets  # By phase and way.
    cdef const double *near_thetas  # By node and way.
    cdef const double *near_rates
    cdef double *way_rates
    cdef const unsigned char *sinks
    cdef const Node *all_nodes
    cdef Node *way_nodes
    cdef double glances, log_boost, farthest
    cdef double rate_sum  # Of the launches that were due, in nominal ones.

    cdef read_ways(self, table, int64_t glances):
        chances = np.exp(table.ways["log_chance"])
        self.way_slots = <const uint64_t *>self.held(packed_aliases(chances, np.array([0, len(chances)])), None)
        self.glances = <double>glances
        self.all_nodes = self.sim.model.nodes
        if table.sinks.any():
            self.sinks = <const unsigned char *>self.held(table.sinks, np.uint8)
            self.way_nodes = <Node *>self.held(np.zeros((self.sim.model.size + 1) * sizeof(Node) // 8, np.int64), None)
        if table.nearness:
            pieces = table.stages[table.ways["first_stage"], 1]
            self.near_offsets = self.reals(table.offsets[pieces].T - table.ways["raw_limit"])
            self.near_thetas = self.reals(table.thetas[pieces].T)
            self.near_rates, self.way_rates = self.reals(chances * table.nearness.boost), self.reals(0 * chances)
            self.log_boost, self.farthest = log(table.nearness.boost), table.nearness.farthest

    cdef Py_ssize_t draw_way(self, double *log_chance) noexcept nogil:
        """Return a way, and set the log of its chance for each nominal launch. Return -1 for no launch."""
        cdef Py_ssize_t k
        if self.way_rates == NULL:
            k = pick(self.way_slots, self.guide.way_count, &self.sim.stream)
            log_chance[0] = self.guide.ways[k].log_chance
            return k
        cdef double total = self.find_rates()
        self.rate_sum += total / self.glances
        total = max(total, self.glances)
        cdef double point = uniform(&self.sim.stream) * total
        for k in range(self.guide.way_count):
            point -= self.way_rates[k]
            if point < 0:
                log_chance[0] = log(self.way_rates[k] / total * self.glances)
                return k
        return -1

    cdef double find_rates(self) noexcept nogil:
        """Return their sum."""
        cdef Py_ssize_t k, node, ways = self.guide.way_count
        cdef double *rates = self.way_rates
        cdef double count, rise, total = 0
        cdef const Way *way
        memcpy(rates, self.near_offsets + self.sim.marks.phase * ways, ways * sizeof(double))
        for node in range(self.sim.model.size):
            count = <double>self.sim.counts[node]
            for k in range(ways):
                rates[k] += self.near_thetas[node * ways + k] * count
        for k in range(ways):
            way = self.guide.ways + k
            rise = (<double>count_of(&self.sim, &self.guide, way) / way.level - way.progress_limit) * way.cost
            rise = 2 * min(max(rise, rates[k], -self.farthest), 0)
            # Any rate is unbiased, so a rough exponential will do: a double's bits are about its logarithm.
            rates[k] = self.near_rates[k] * from_bits(bits_of(1) + <int64_t>(rise * (4503599627370496.0 / M_LN2)))
            total += rates[k]
        return total

    cdef void close_sinks(self) noexcept nogil:
        """Stop the clocks of the way's sinks, which from now on only count those who come. The tournament is stale."""
        cdef Simulation *sim = &self.sim
        cdef Py_ssize_t k, size = sim.model.size
        cdef const unsigned char *sinks = self.sinks + sim.marks.way * size
        memcpy(self.way_nodes, self.all_nodes, (size + 1) * sizeof(Node))
        for k in range(size):
            if sinks[k]:
                self.way_nodes[k] = Node(1, INT64_MAX, 0, 0, 0, 0, False, False, False, False, 0)
        for k in range(sim.marks.clocks):
            if sim.clocks[k].source != NOBODY and sinks[sim.clocks[k].source % size]:
                sim.clocks[k].source = NOBODY
        sim.model.nodes = self.way_nodes
