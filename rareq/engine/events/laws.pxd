"""Exponential tilting of a time S: tilt u turns its density f(s) into f(s) exp(u s) / M(u), with M(u) = E exp(u S)."""

from libc.math cimport INFINITY, exp, expm1, fabs, lgamma, log, log1p, pow, sqrt, tanh

from rareq.engine.stream cimport Stream, uniform


cdef enum Kind:  # In the order of `tables.Kind`.
    ABSENT, FIXED, EXPONENTIAL, GAMMA, UNIFORM, MIXTURE


cdef struct Parameters:
    # FIXED: the time, twice. UNIFORM: low and high. EXPONENTIAL and GAMMA: shape and rate.
    # MIXTURE: one branch's probability and rate, the slowest branch first.
    double a, b


cdef struct Law:
    Kind kind
    Py_ssize_t count
    const Parameters *parameters


cdef inline double log_mgf(const Law *law, double u) noexcept nogil:
    """Return log M(u)."""
    cdef double a = law.parameters.a, b = law.parameters.b
    if u == 0:
        return 0
    if law.kind == FIXED:
        return u * a
    if law.kind == UNIFORM:
        return u * a + log_mean_exp(u * (b - a))
    if law.kind == MIXTURE:
        return log(mixture_mass(law, u, 0))
    return -a * (log1p(-u / b) if 2 * u < b else log((b - u) / b))  # From u = b / 2 on, b - u is exact.


cdef inline double log_mean_exp(double y) noexcept nogil:
    """Return log((exp(y) - 1) / y)."""
    if fabs(y) < 1e-4:  # The series' next term, y^4 / 2880, is then below 1e-19.
        return y / 2 + y * y / 24
    return max(y, 0) + log(-expm1(-fabs(y)) / fabs(y))


cdef inline double mixture_mass(const Law *law, double u, double age) noexcept nogil:
    """Return the integral of f(s) exp(u s) beyond `age`, over the factor exp((u - rate) age) of the slowest branch."""
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(law.count):
        total += branch_mass(law, k, u, age)
    return total


cdef inline double branch_mass(const Law *law, Py_ssize_t k, double u, double age) noexcept nogil:
    cdef double rate = law.parameters[k].b
    return law.parameters[k].a * rate / (rate - u) * (exp((law.parameters.b - rate) * age) if age else 1)


cdef inline double tilt_for(const Law *law, double wanted) noexcept nogil:
    """Return the u whose log M(u) is `wanted`, or the nearest that keeps clear of a pole of M."""
    cdef double a = law.parameters.a, b = law.parameters.b, u, y, mass, derivative, step
    cdef Py_ssize_t k
    if wanted == 0:
        return 0
    if law.kind == FIXED:
        return wanted / a
    if law.kind == EXPONENTIAL or law.kind == GAMMA:
        # The tilted rate is b - u = b exp(y). At y = -25 that difference still has five digits. The bound of 80 is
        # loose, and only keeps the rate finite. Above 1e-3, exp(y) - 1 loses at most three digits to expm1.
        y = -min(max(wanted / a, -80), 25)
        return -b * (exp(y) - 1 if fabs(y) > 1e-3 else expm1(y))
    if law.kind == MIXTURE:
        wanted = max(wanted, -80)
    # Newton's method, on log M (convex) or 1 / M (concave), from a point on the right: it cannot overshoot.
    # A mixture starts at least 1e-11 b from its pole, about as far as a gamma law stays. Convergence is quadratic, so
    # a relative step of 1e-7 leaves an error near 1e-14, and the 50 rounds are only a backstop.
    u = 2 * wanted / (a + b) if law.kind == UNIFORM else b * (1 - max(a * exp(-wanted), 1e-11))
    for _ in range(50):
        if law.kind == UNIFORM:
            y = u * (b - a) / 2
            # coth(y) - 1 / y cancels near 0, where it is y / 3 to a relative y^2 / 15.
            derivative = a + (b - a) / 2 * (1 + (y / 3 if fabs(y) < 1e-4 else 1 / tanh(y) - 1 / y))
            step = (log_mgf(law, u) - wanted) / derivative if derivative > 0 else 0
        else:
            mass, derivative = mixture_mass(law, u, 0), 0
            for k in range(law.count):
                derivative += branch_mass(law, k, u, 0) / (law.parameters[k].b - u)
            step = mass * (mass * exp(-wanted) - 1) / derivative
        if not step > 0:
            break
        u -= step
        if step < 1e-7 * min(fabs(u), INFINITY if law.kind == UNIFORM else b - u):
            break
    return u


cdef inline double log_survival_ratio(const Law *law, double u, double age) noexcept nogil:
    """Return log(P(S > age) / P_u(S > age)), the log likelihood ratio of a time that is still running."""
    cdef double a = law.parameters.a, b = law.parameters.b
    if u == 0 or age == 0 or law.kind == FIXED:
        return 0
    if law.kind == EXPONENTIAL:
        return -u * age
    if law.kind == GAMMA:
        return log_gamma_tail(a, b * age) - log_gamma_tail(a, (b - u) * age)
    if law.kind == UNIFORM:
        age = max(age, a)
        return log_mgf(law, u) - u * age - log_mean_exp(u * (b - age))
    return log_mgf(law, u) - u * age + log(mixture_mass(law, 0, age) / mixture_mass(law, u, age))


cdef inline double log_gamma_tail(double shape, double x) noexcept nogil:
    """Return log P(X > x) for a gamma law of rate 1, by its series or, in the tail, Legendre's continued fraction."""
    cdef double front = shape * log(x) - x - lgamma(shape), term = 1 / shape, total = term, n = 0
    cdef double b = x + 1 - shape, c = INFINITY, d, numerator
    if x < shape + 1:
        while term > 1e-16 * total:  # A smaller term is lost in rounding.
            n += 1
            term *= x / (shape + n)
            total += term
        return log(max(-expm1(front + log(total)), 1e-300))
    total = d = 1 / b
    term = 0
    while fabs(term - 1) > 1e-14:  # Lentz's method. The tolerance is some 50 ulps, so that rounding cannot stall it.
        n += 1
        numerator, b = n * (shape - n), b + 2
        c, d = b + numerator / c, 1 / (b + numerator * d)
        term = c * d
        total *= term
    return front + log(total)


cdef inline double draw_rest(const Law *law, double u, double age, Stream *stream) noexcept nogil:
    """Draw the residual of a tilted time, S - age given S > age."""
    cdef double a = law.parameters.a, b = law.parameters.b, y, share
    cdef Py_ssize_t k = 0
    if law.kind == FIXED:
        return a - age
    if law.kind == GAMMA:
        return max(gamma_beyond(a, (b - u) * age, stream) / (b - u) - age, 0)
    if law.kind == UNIFORM:
        a = max(a, age)
        y, share = fabs(u) * (b - a), uniform(stream)
        if y > 1e-12:  # Otherwise the density is flat to 12 digits, and the inversion would near 0 / 0.
            share = -log1p(share * expm1(-y)) / y
        return max(a - age + (b - a) * (1 - share if u > 0 else share), 0)
    if law.kind == MIXTURE:
        share = uniform(stream) * mixture_mass(law, u, age)
        for k in range(law.count):
            share -= branch_mass(law, k, u, age)
            if share < 0:
                break
    return -log(uniform(stream)) / (law.parameters[k].b - u)


cdef inline double gamma_beyond(double shape, double x, Stream *stream) noexcept nogil:
    """Draw from the gamma law of rate 1, given that it is at least x, by rejection.

    Up to a standard deviation above the mean, at least 13% of plain draws pass. The tail needs an envelope.
    """
    cdef double y, rate, head, base
    if x > max(shape + sqrt(shape), 1):  # Under the exponential that touches the density at x.
        rate = 1 - max(shape - 1, 0) / x
        while True:
            y = -log(uniform(stream)) / rate
            if log(uniform(stream)) < (shape - 1) * log1p(y / x) - (1 - rate) * y:
                return x + y
    if shape >= 1:
        while True:
            y = gamma(shape, stream)
            if y >= x:
                return y
    # Under y ** (shape - 1) up to 1, and exp(-y) from there on.
    base = max(x, 1)
    head = -expm1(shape * log(x / base)) if x else 1
    while True:
        if uniform(stream) * (head + shape * exp(-base)) < head:
            y = exp(log1p(-head * uniform(stream)) / shape)
            if uniform(stream) < exp(-y):
                return y
        else:
            y = base - log(uniform(stream))
            if uniform(stream) < pow(y, shape - 1):
                return y


cdef inline double gamma(double shape, Stream *stream) noexcept nogil:
    """Draw from the gamma law of rate 1 and a shape of at least 1 (Marsaglia and Tsang 2000)."""
    cdef double d = shape - 1.0 / 3, x, y, cube = 1
    # An Erlang time costs a uniform for each stage and one logarithm. 8 is a rough guess at where rejection is cheaper.
    if shape <= 8 and shape == <int>shape:
        for _ in range(<int>shape):
            cube *= uniform(stream)
        return -log(cube)
    while True:
        x, y = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        y = x * x + y * y
        if y >= 1:
            continue
        x *= sqrt(-2 * log(y) / y)
        y = x / sqrt(9 * d)
        if y <= -1:
            continue
        cube = (1 + y) * (1 + y) * (1 + y)
        if d > 1e8:  # The test below would drown in rounding, and it rejects one try in 36 d.
            return d * cube
        y = uniform(stream)
        # The first test is the authors' squeeze, which mostly spares the logarithms.
        if y < 1 - 0.0331 * x * x * x * x or log(y) < x * x / 2 + d * (1 - cube + log(cube)):
            return d * cube
