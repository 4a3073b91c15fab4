# Points a `Simulation` and a `Guide` at the arrays of `tables.py` and `guide.py`.

cdef class TableReader(Arrays):
    cdef Simulation sim
    cdef Guide guide
    cdef const double *phase_chances
    cdef Py_ssize_t first_phase, fixed_bytes

    cdef read_model(self, layout, regimes):
        cdef Model *model = &self.sim.model
        cycle = layout.cycle
        self.sim.protocol = protocol_of(cycle)
        model.size, model.phases = len(layout.nodes) - 1, len(layout.laws.rows)
        model.poisson_moves, model.all_moves = layout.transitions.poisson, layout.transitions.rates.shape[1]
        model.nodes = <const Node *>self.held(layout.nodes, None)
        model.laws, model.values = <const Law *>self.held(layout.laws.rows, None), self.reals(layout.laws.values)
        model.first_route = self.integers(layout.transitions.first_route)
        model.slots = <const Slot *>self.held(regimes.slots, None)
        model.moves, model.drifts = <const Move *>self.held(regimes.moves, None), self.reals(regimes.drifts)
        firsts, slots, log_ratios, _ = regimes.clocks
        model.first_bands, model.band_ratios = self.integers(firsts), self.reals(log_ratios)
        model.band_slots = <const Slot *>self.held(slots, None)
        model.band_edges, model.bands = self.reals(EDGES), len(EDGES) - 1
        model.needed_height, model.total_capacity, model.margin = layout.needed_height, layout.shared, layout.margin
        model.horizon, model.tolerance = layout.horizon, 1e-14 * layout.horizon
        model.joins_shortest, model.has_deadline = layout.joins_shortest, layout.has_deadline
        model.blocks, model.has_atoms = layout.blocks, layout.has_atoms
        model.phases_change_clocks, model.has_bursts = layout.phases_change_clocks, layout.has_bursts
        model.longest_delay = cycle.delay.time + model.tolerance * model.has_atoms if cycle.delay else INFINITY
        model.counts_responses = cycle.delay is not None and cycle.delay.waiting_at is None
        self.first_phase = cycle.phase
        self.phase_chances = NULL if cycle.phase_law is None else self.reals(cycle.phase_law)
        # The lines follow the counts, and are not copied if they stay empty.
        self.sim.counts = self.integers(np.zeros(3 * model.size + 1))
        self.sim.lines = <Line *>(self.sim.counts + model.size + 1)
        has_lines = bool(layout.blocks or layout.nodes["is_tracked"].any())
        self.fixed_bytes = 8 * (model.size + 1 + 2 * model.size * has_lines)

    cdef read_guide(self, table, cumulants):
        cdef Guide *guide = &self.guide
        guide.ways, guide.way_count = <const Way *>self.held(table.ways, None), len(table.ways)
        chances = np.exp(table.ways["log_chance"])
        slots = alias_tables(chances, np.arange(len(chances)), np.array([0, len(chances)]))
        guide.way_slots = <const Slot *>self.held(slots, None)
        guide.members, guide.stages = self.integers(table.members), <const Stage *>self.integers(table.stages)
        guide.offsets, guide.thetas = self.reals(table.offsets), self.reals(table.thetas)
        guide.age_tilts, guide.ages = self.reals(table.age_tilts), <const Age *>self.reals(table.ages)
        guide.cumulants = self.reals(cumulants)
        guide.agings, guide.has_ages = <const Aging *>self.held(table.agings, None), len(table.ages) > 0
        guide.is_tilted, guide.knows_phase, guide.thinning = table.is_tilted, table.knows_phase, table.thinning

    cdef Numbering numbering(self, Py_ssize_t most) except *:
        slots = 2 << int(most).bit_length()
        return Numbering(<Numbered *>self.integers(np.full(2 * slots, -1)), slots - 1, 0, most)
