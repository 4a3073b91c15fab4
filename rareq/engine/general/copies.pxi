# A guided path: its launch, the looks at it, its copies, and its end.

cdef enum:  # A path's roles. Only those from PLAIN on earn.
    WARMING, TRUNK, PLAIN, OPENING, GUIDED

cdef double MOST_COPIES = 16  # At one look. The next one goes on with a larger split.


cdef class Copies(WayChoice):
    cdef Stack stack
    cdef Buffer rows, kept  # The time, the phase and the counts after each move; and those of the path that was kept.
    cdef double[:, ::1] by_way  # Launches, and the sums of their results, of the squares, and of their moves.
    cdef double log_result, log_launch
    cdef int64_t looks, cuts, most_moves, launched_at
    cdef Py_ssize_t launch_way
    cdef bint running, traces, is_truncated, in_launch

    cdef bint launch(self) noexcept nogil:
        """Draw a way, and go on as a guided path. A trunk waits on the stack, or goes on if it is not typical."""
        cdef Marks *marks = &self.sim.marks
        cdef bint is_trunk = marks.role == TRUNK
        self.launch_way = marks.way = self.draw_way(&marks.log_chance)
        self.by_way[max(marks.way, 0), 0] += 1 / self.glances
        if marks.way < 0:
            return True
        cdef const Way *way = self.guide.ways + marks.way
        cdef Features seen = features_of(&self.sim, &self.guide, way)
        self.stack.copies = 0
        if is_trunk and not (is_typical(way, &seen) and self.save(1)):
            return True
        self.in_launch, self.launched_at, self.log_launch = True, self.sim.moves, -INFINITY
        marks.role, self.sim.own_node, marks.earned, marks.last_exit = GUIDED, way.node, 0, -INFINITY
        marks.log_weight, marks.log_h = -marks.log_chance, way.log_chance + self.log_boost
        marks.raw = way.raw_limit if is_trunk else seen.raw
        self.locate(way, &seen)
        if self.learns and marks.cell >= 0:
            self.cells[marks.cell].launched += exp(marks.log_weight + marks.log_h)
        if is_trunk:
            if self.sinks:
                self.close_sinks()
            self.refresh()
        return (not self.traces or self.note_row()) and self.steer(way, &seen)

    cdef void close_launch(self) noexcept nogil:
        if not self.in_launch:
            return
        cdef double result = exp(min(self.log_launch - self.log_guess, 300))
        self.by_way[self.launch_way, 1] += result
        self.by_way[self.launch_way, 2] += result * result
        self.by_way[self.launch_way, 3] += <double>(self.sim.moves - self.launched_at)
        self.in_launch = False

    cdef void settle(self) noexcept nogil:
        """Credit what the path has earned, and bring its weight up to date."""
        cdef Marks *marks = &self.sim.marks
        cdef double log_earned
        if self.sim.protocol.per_time:
            marks.earned += self.sim.protocol.per_time * (marks.origin + marks.now - marks.settled_at)
            marks.settled_at = marks.origin + marks.now
        if marks.earned:
            log_earned = marks.log_weight + log(marks.earned * self.score_unit())
            self.log_result = log_sum(self.log_result, log_earned)
            self.log_launch = log_sum(self.log_launch, log_earned)
            # One path stands for its launch, drawn in proportion to the weights.
            if self.traces and uniform(&self.sim.stream) < exp(log_earned - self.log_launch):
                self.keep_rows()
        marks.log_weight, marks.rise, marks.earned = marks.log_weight + marks.rise, 0, 0

    cdef bint end_path(self) noexcept nogil:
        if self.learns and self.sim.marks.role == GUIDED:
            self.note_visit()
        self.settle()
        return False

    cdef bint enter(self) noexcept nogil:
        """Handle a move into the target, and return whether the path goes on."""
        cdef Simulation *sim = &self.sim
        if sim.protocol.longest_gap:
            earn(sim, own_share(sim) * min(sim.marks.now - sim.marks.last_exit, sim.protocol.longest_gap))
        if not sim.protocol.stops_at_target:
            return True
        earn(sim, own_share(sim) * sim.protocol.terminal)
        return self.end_path()

    cdef bint look(self) noexcept nogil:
        """Look at a guided path, and return whether it goes on. A copy of a trunk ends once it is typical again."""
        cdef Marks *marks = &self.sim.marks
        cdef const Way *way = self.guide.ways + marks.way
        cdef Features seen = features_of(&self.sim, &self.guide, way)
        self.looks += 1
        if marks.launches >= 0 and is_typical(way, &seen):
            return self.end_path()
        cdef Py_ssize_t before = marks.cell
        cdef double worth = self.note_visit() if self.learns else 0, change = marks.rise - marks.log_h
        self.settle()
        self.locate(way, &seen)
        marks.looks += 1
        cdef double excess = max(<double>(self.sim.moves - self.launched_at) / way.budget, 1)
        if excess > 1 or (self.guide.thinning and not marks.looks % 4):
            marks.log_thinning = -0.5 * log(1 + self.guide.thinning * <double>marks.looks) - 4 * log(excess)
        if worth:
            self.note_edge(before, worth * exp(min(change + marks.log_h, 50)))
        if self.sim.moves - self.launched_at + self.stack.copies > self.most_moves:
            self.cut()
            return False
        return self.steer(way, &seen)

    cdef void cut(self) noexcept nogil:
        """Drop the copies that wait, but not the trunk below them."""
        self.cuts += 1
        while self.stack.frames.used and (<const Marks *>peek(&self.stack)).role == GUIDED:
            pop(&self.stack)

    cdef bint steer(self, const Way *way, const Features *seen) noexcept nogil:
        """Set the tilt and the next look, and apply the window. No path is made heavier than it was launched."""
        cdef Marks *marks = &self.sim.marks
        cdef bint is_tilted = self.guide.is_tilted and (marks.launches >= 0 or not is_typical(way, seen))
        cdef Py_ssize_t tilt = seen.piece * (is_tilted and not (self.sim.protocol.per_late and seen.progress >= 1))
        cdef double left = marks.end - marks.origin - marks.now, copies
        marks.is_last, marks.until = left <= way.step, marks.now + max(min(left, way.step), 0)
        if tilt != marks.tilt:
            marks.tilt = tilt
            enter_regime(&self.sim)
        cdef double least = max(self.log_least + marks.log_thinning, marks.log_chance)
        cdef double log_worth = marks.log_weight + max(self.log_spare + marks.log_thinning, least)
        if log_worth < -M_LN2:
            marks.log_weight -= log_worth
            return uniform(&self.sim.stream) < exp(log_worth)
        log_worth = marks.log_weight + max(marks.log_h + marks.log_thinning, least)
        if log_worth > M_LN2:
            copies = floor(min(exp(min(log_worth, 10)), MOST_COPIES) + 0.5)
            marks.log_weight -= log(copies)
            if not self.save(<int64_t>copies - 1):
                marks.log_weight += log(copies)
        return True

    cdef bint save(self, int64_t copies) noexcept nogil:
        cdef Marks *marks = &self.sim.marks
        cdef size_t clocks = marks.clocks * sizeof(Clock), customers = marks.customers * sizeof(Customer)
        cdef char *saved = push(&self.stack, sizeof(Marks) + self.fixed_bytes + clocks + customers, copies)
        if saved == NULL:
            self.is_truncated = True
            return False
        (<Marks *>saved)[0] = marks[0]
        memcpy(saved + sizeof(Marks), self.sim.counts, self.fixed_bytes)
        memcpy(saved + sizeof(Marks) + self.fixed_bytes, self.sim.clocks, clocks)
        memcpy(saved + sizeof(Marks) + self.fixed_bytes + clocks, self.sim.customers, customers)
        return True

    cdef void resume(self) noexcept nogil:
        """Take up the path on top of the stack. The buffers never shrink, so it fits."""
        cdef const char *saved = pop(&self.stack)
        cdef Marks *marks = &self.sim.marks
        marks[0] = (<const Marks *>saved)[0]
        cdef size_t clocks = marks.clocks * sizeof(Clock), customers = marks.customers * sizeof(Customer)
        memcpy(self.sim.counts, saved + sizeof(Marks), self.fixed_bytes)
        memcpy(self.sim.clocks, saved + sizeof(Marks) + self.fixed_bytes, clocks)
        memcpy(self.sim.customers, saved + sizeof(Marks) + self.fixed_bytes + clocks, customers)
        self.running = True
        if marks.role == TRUNK:
            self.close_launch()
            self.sim.model.nodes = self.all_nodes
            enter_regime(&self.sim)
            rebuild_tournament(&self.sim)
        else:
            self.refresh()

    cdef void refresh(self) noexcept nogil:
        """Give a copy a future of its own."""
        enter_regime(&self.sim)
        redraw(&self.sim, True)

    cdef bint note_row(self) noexcept nogil:
        """Add the state to the path's trace, which it shares with its parent up to the split."""
        cdef Marks *marks = &self.sim.marks
        cdef Py_ssize_t k, size = self.sim.model.size
        if not reserve(&self.rows, (marks.noted + 1) * (size + 2) * sizeof(double)):
            self.is_truncated = True
            return False
        cdef double *row = <double *>self.rows.data + marks.noted * (size + 2)
        row[0], row[1], marks.noted = marks.origin + marks.now, <double>marks.phase, marks.noted + 1
        for k in range(size):
            row[2 + k] = <double>self.sim.counts[k]
        return True

    cdef void keep_rows(self) noexcept nogil:
        cdef size_t size = self.sim.marks.noted * (self.sim.model.size + 2) * sizeof(double)
        if reserve(&self.kept, size):
            memcpy(self.kept.data, self.rows.data, size)
            self.kept.used = size
        else:
            self.is_truncated = True
