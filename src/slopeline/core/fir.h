/* Exact filtering, with the quickest of three accumulators that is sure to hold the sums.
 *
 * `x` points at the newest value of the first window; older ones precede it. */

#define LANES 32  /* sums that a vector loop keeps in registers */
#define TILE 1024 /* values that share one choice of accumulator */

typedef struct {
    const int64_t *taps;
    npy_intp length, channels;
    int shift;
} Fir;

/* Always right: 128 bits hold any sum. Returns 0 if a rounded result needs more than 64. */
VECTORISED static int fir_wide(const Fir *f, const int64_t *x, npy_intp count, int64_t *out)
{
    const npy_intp length = f->length, channels = f->channels;
    int64_t any_missing = 0;
    for (npy_intp i = -(length - 1) * channels; i < count; i++)
        any_missing |= x[i] == MISSING;
    for (npy_intp i = 0; i < count; i++) {
        int missing = 0;
        for (npy_intp k = 0; any_missing && k < length; k++)
            missing |= x[i - k * channels] == MISSING;
        wide sum = 0;
#pragma GCC unroll 8
        for (npy_intp k = 0; k < length; k++)
            sum += (wide)f->taps[k] * x[i - k * channels];
        if (f->shift) /* a tie goes to the even neighbour, so rounding has no bias */
            sum = (sum + ((wide)1 << (f->shift - 1)) - 1 + ((sum >> f->shift) & 1)) >> f->shift;
        if (!missing && (sum > INT64_MAX || sum <= MISSING))
            return 0;
        out[i] = missing ? MISSING : (int64_t)sum;
    }
    return 1;
}

/* The size of counts below which every sum is small, and so exact in doubles. */
INLINE uint64_t small_limit(const Fir *f)
{
    uint64_t gain = 1;
    for (npy_intp k = 0; k < f->length; k++)
        gain += magnitude(f->taps[k]);
    return SMALL >> 1 >> (63 - __builtin_clzll(gain));
}

INLINE void sum_lanes(const Fir *f, const double *x, double *restrict sum)
{
    for (int j = 0; j < LANES; j++) /* zeroing them first would take a fifth of the time */
        sum[j] = (double)f->taps[0] * x[j];
    for (npy_intp k = 1; k < f->length; k++) {
        const double tap = (double)f->taps[k], *lanes = x - k * f->channels;
        for (int j = 0; j < LANES; j++)
            sum[j] += tap * lanes[j];
    }
}

/* The quickest: doubles. Returns 0 if a sum may not be small. `count` is a multiple of LANES. */
EXACT_FMA VECTORISED_256 static int fir_small(const Fir *f, const int64_t *x, npy_intp count,
                                int64_t *restrict out)
{
    npy_intp before = (f->length - 1) * f->channels;
    uint64_t limit = small_limit(f), spread = 0;
    if (before > 3 * TILE || magnitude(*x) >= limit)
        return 0;
    _Alignas(64) double room[4 * TILE];
    double *reals = room + 3 * TILE, unit = ldexp(1, -f->shift);
    for (npy_intp i = -before; i < count; i++)
        spread |= x[i] + limit, reals[i] = small_to_double(x[i]);
    if (spread >= 2 * limit)
        return 0;
    for (npy_intp i = 0; i < count; i += LANES) {
        double sum[LANES];
        sum_lanes(f, reals + i, sum);
        for (int j = 0; j < LANES; j++)
            out[i + j] = round_small(sum[j] * unit);
    }
    return 1;
}

/* The same from floats to floats, whose counts never leave doubles. Moves the `history` on, or
 * returns 0. Here `x` is only the new values, and all channels share a `unit` and a `scale`. */
EXACT_FMA VECTORISED_256 static int fir_reals(const Fir *f, int64_t *history, const double *x, npy_intp count,
                                double unit, double scale, double *restrict out)
{
    const npy_intp kept = f->length * f->channels;
    const double limit = (double)small_limit(f), down = real_of((uint64_t)(1023 - f->shift) << 52);
    if (kept > TILE)
        return 0;
    _Alignas(64) double room[2 * TILE + LANES];
    double *reals = room + TILE;
    const double per_unit = 1 / unit;
    const int is_binary = is_power_of_two(unit);
    int64_t large = 0;
    for (npy_intp i = 0; i < kept; i++)
        large |= !(fabs(reals[i - kept] = to_double(history[i])) < limit);
    for (npy_intp n; count > 0 && !large; count -= n, x += n, out += n) {
        n = count < TILE ? count : TILE;
        for (npy_intp i = 0; i < n; i++)
            large |= !(fabs(reals[i] = (is_binary ? x[i] * per_unit : x[i] / unit) + MAGIC - MAGIC) <
                       limit);
        memset(reals + n, 0, LANES * sizeof *reals);
        for (npy_intp i = 0; i < n; i += LANES) {
            double sum[LANES], rest[LANES], *to = i + LANES <= n ? out + i : rest;
            sum_lanes(f, reals + i, sum);
            for (int j = 0; j < LANES; j++)
                to[j] = (sum[j] * down + MAGIC - MAGIC) * scale;
            if (to == rest)
                memcpy(out + i, rest, (n - i) * sizeof *out);
        }
        memmove(reals - kept, reals + n - kept, kept * sizeof *reals);
    }
    for (npy_intp i = 0; i < kept && !large; i++)
        history[i] = round_small(reals[i - kept]);
    return !large;
}

/* Whether 64 bits are sure to do. The bound rests on the differences between samples, so a large
 * offset does no harm. */
VECTORISED static int narrow_will_do(const Fir *f, const int64_t *x, npy_intp count)
{
    npy_intp oldest = -(f->length - 1) * f->channels;
    uint64_t size = 0, half_step = 0;
    for (npy_intp i = oldest; i < count; i++)
        size |= magnitude(x[i]);
    for (npy_intp i = oldest + f->channels; i < count; i++)
        half_step |= magnitude((x[i] >> 1) - (x[i - f->channels] >> 1));
    if (size >> 63 || f->shift > 61) /* only MISSING has the top bit set */
        return 0;
    int64_t total = 0;
    double reach = 0, unit = (double)((int64_t)1 << f->shift);
    for (npy_intp k = 0; k < f->length; k++) {
        total += f->taps[k];
        reach += (double)magnitude(f->taps[k]) * (double)k;
    }
    double gain = (double)magnitude(total);
    return reach * (2.0 * (double)half_step + 2) + gain * (2 * unit + (double)size / unit) < 0x1p62;
}

/* The sum may wrap, but its distance from `total * base` does not, and that is what is rounded.
 * `count` is a multiple of LANES. */
VECTORISED static void fir_narrow(const Fir *f, const int64_t *x, npy_intp count,
                                  int64_t *restrict out)
{
    const int shift = f->shift;
    const int64_t high_bits = -((int64_t)2 << shift), odd = shift > 0;
    const int64_t nearly_half = shift ? ((int64_t)1 << (shift - 1)) - 1 : 0;
    uint64_t total = 0;
    for (npy_intp k = 0; k < f->length; k++)
        total += (uint64_t)f->taps[k];
    for (npy_intp i = 0; i < count; i += LANES) {
        uint64_t sum[LANES] = {0};
        for (npy_intp k = 0; k < f->length; k++) {
            const int64_t *lanes = x + i - k * f->channels;
            for (int j = 0; j < LANES; j++)
                sum[j] += (uint64_t)f->taps[k] * (uint64_t)lanes[j];
        }
        for (int j = 0; j < LANES; j++) {
            int64_t base = x[i + j] & high_bits;
            int64_t rest = (int64_t)(sum[j] - total * (uint64_t)base);
            rest = (rest + nearly_half + ((rest >> shift) & odd)) >> shift;
            out[i + j] = (int64_t)total * (base >> shift) + rest;
        }
    }
}

static int fir_span(const Fir *f, const int64_t *x, npy_intp count, int64_t *out)
{
    for (npy_intp at = 0, n; at < count; at += n) {
        n = count - at < TILE ? count - at : TILE;
        n -= n < LANES ? 0 : n % LANES;
        if (n >= LANES && fir_small(f, x + at, n, out + at))
            continue;
        if (n >= LANES && narrow_will_do(f, x + at, n))
            fir_narrow(f, x + at, n, out + at);
        else if (!fir_wide(f, x + at, n, out + at))
            return 0;
    }
    return 1;
}
