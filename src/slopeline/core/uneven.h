/* A fixed-point filter on uneven times: `refit`, `weigh` and `add_sums` in one pass, with the same
 * bits. A window whose steps are even gets the exact sum of `fir`. */

typedef struct {
    Fir exact, total; /* the taps, and one tap that is their sum */
    const double *weights;
    Target to;
    double gain;
} Uneven;

static int is_even(const int64_t *t, npy_intp length, int64_t step)
{
    npy_intp even = 0;
    while (even < length - 1 && t[-even] - t[-even - 1] == step)
        even++;
    return even == length - 1;
}

/* Subtracts in a way that vectorises. The result is exact if `spread` stays below SMALL, unless one
 * of the two is missing, and the output with it. */
static inline double near_difference(int64_t a, int64_t b, uint64_t *spread)
{
    const uint64_t change = (uint64_t)a - (uint64_t)b;
    *spread |= (change + SMALL / 2) | (((uint64_t)a ^ (uint64_t)b) & ((uint64_t)a ^ change) & INT64_MIN);
    return small_to_double((int64_t)change);
}

typedef uint64_t Words __attribute__((vector_size(8 * ABREAST), aligned(8)));

/* A small count that is added to the bits of MAGIC leaves their exponent as it is. `spread` has the
 * bits in which some such sums differ from MAGIC. */
#define is_small(spread) (!((spread[0] | spread[1] | spread[2] | spread[3]) >> 52))

/* The counts of ABREAST channels from `x` on. If there are fewer, the last is repeated. */
#define lanes_of(x, channels)                   \
    (channels >= ABREAST ? *(Words *)(x)        \
                         : (Words){(x)[0], (x)[channels > 1], (x)[channels - 1], (x)[channels - 1]})

/* As `weighted`, for ABREAST neighbouring channels of counts whose newest are at `x`. Returns 0
 * unless all of their differences from those are exact. */
INLINE int weighted_abreast(const double *w, const int64_t *x, npy_intp length, npy_intp channels,
                            double *sums)
{
    const Words newest = *(Words *)x, offset = bits_of(MAGIC) - newest;
    Words spread = (newest + (1ULL << 62)) >> 63 << 63; /* further out, a difference could wrap */
    Lanes total = {0};
    const npy_intp parts = length >= LONG_SUM ? PARTS : 1;
    for (npy_intp part = 0; part < parts; part++) {
        Lanes sum = {0};
        for (npy_intp k = part; k < length; k += parts) {
            const Words change = *(Words *)(x - k * channels) + offset;
            spread |= change ^ bits_of(MAGIC);
            sum += w[k] * ((Lanes)change - MAGIC);
        }
        total = part ? total + sum : sum;
    }
    LANES_AT(sums) = total;
    return is_small(spread);
}

/* Sets a count to the response to the constant `*newest`, plus a sum. Returns 1 if it overflows. */
static inline int set_count(const Uneven *s, const int64_t *newest, double sum, int64_t *out)
{
    *out = *newest == MISSING || isnan(sum) ? MISSING : 0;
    if (!*out && *s->total.taps && !fir_wide(&s->total, newest, 1, out))
        return *out = MISSING, 1;
    return add_sum(out, sum * s->gain);
}

static long even_window(const Uneven *s, const int64_t *x, int64_t *out)
{
    long overflows = 0;
    if (!fir_wide(&s->exact, x, s->exact.channels, out))
        for (npy_intp c = 0; c < s->exact.channels; c++)
            if (!fir_wide(&s->exact, x + c, 1, out + c))
                out[c] = MISSING, overflows++;
    return overflows;
}

/* Filters the window whose newest row is at `x` and `t`. Returns how many values overflowed.
 * `work` is scratch for four windows. */
VECTORISED static long uneven_window(const Uneven *s, const int64_t *x, const int64_t *t,
                                     double *work, int64_t *out)
{
    const npy_intp length = s->exact.length, channels = s->exact.channels;
    if (is_even(t, length, s->to.step))
        return even_window(s, x, out);
    double *w = work + 3 * length, sums[ABREAST];
    refit_window(t, s->weights, &s->to, work, (Kernels){w, 1, length, 0});
    long overflows = 0;
    for (npy_intp c = 0, first = 0, summed = 0; c < channels; c++) {
        if (c >= summed && channels >= ABREAST) {
            first = Py_MIN(c, channels - ABREAST);
            summed = weighted_abreast(w, x + first, length, channels, sums) ? first + ABREAST : 0;
        }
        if (c >= summed) {
            uint64_t spread = 0;
            for (npy_intp k = 0; k < length; k++)
                work[k] = near_difference(x[c - k * channels], x[c], &spread);
            for (npy_intp k = 0; spread >= SMALL && k < length; k++)
                work[k] = difference(&(Table){x, 0, 1, channels}, c - k * channels, c);
            first = c, sums[0] = weighted(w, work, 0, length);
        }
        overflows += set_count(s, x + c, sums[c - first], out + c);
    }
    return overflows;
}

/* A short window is too short to vectorise, so a lane takes each of several consecutive ones. */
#define BATCH 64 /* windows whose rows are converted to doubles at once */

/* As `refit_window`, for BATCH windows. `t` is the first one's newest time. Each step is done for
 * all of them before the next, so that no division is waited for. */
#define GROUPS (BATCH / ABREAST)
#define EACH_GROUP for (int g = 0; g < GROUPS; g++)
INLINE void refit_lanes(const Uneven *s, const double *t, Lanes (*restrict w)[LONG_SUM + 1])
{
    const npy_intp length = s->exact.length;
    const int order = s->to.order, degree = s->to.degree;
    const Lanes zero = {0}, one = zero + 1;
    _Alignas(64) Lanes u[GROUPS][LONG_SUM + 1], p[GROUPS][LONG_SUM + 1], q[GROUPS][LONG_SUM + 1];
    Lanes dp[GROUPS][MAX_ORDER + 1], dq[GROUPS][MAX_ORDER + 1];
    Lanes pace[GROUPS], norm[GROUPS], move[GROUPS], a[GROUPS], b[GROUPS];
    EACH_GROUP {
        const double *own = t + g * ABREAST;
        pace[g] = (double)(length - 1) / (LANES_AT(own) - LANES_AT(own + 1 - length)), norm[g] = one;
        for (int m = 0; m <= MAX_ORDER; m++)
            dp[g][m] = m ? zero : one, dq[g][m] = zero;
    }
    EACH_GROUP
        for (npy_intp k = 0; k < length; k++) {
            u[g][k] = (LANES_AT(t + g * ABREAST - k) - LANES_AT(t + g * ABREAST - s->to.lag) - s->to.lead) * pace[g];
            w[g][k] = one * s->weights[k], p[g][k] = one, q[g][k] = zero;
        }
    for (int j = 0; j <= degree; j++) {
        EACH_GROUP {
            Lanes squares = zero, centre = zero, got = zero;
            for (npy_intp k = 0; k < length; k++) {
                const Lanes square = p[g][k] * p[g][k];
                squares += square, centre += u[g][k] * square, got += w[g][k] * p[g][k];
            }
            move[g] = (dp[g][order] - got) / squares;
            if (j < degree)
                a[g] = centre / squares, b[g] = squares / norm[g], norm[g] = squares;
        }
        EACH_GROUP
            for (npy_intp k = 0; k < length; k++)
                w[g][k] += move[g] * p[g][k];
        for (int g = 0; j < degree && g < GROUPS; g++) {
            for (npy_intp k = 0; k < length; k++) {
                const Lanes next = (u[g][k] - a[g]) * p[g][k] - b[g] * q[g][k];
                q[g][k] = p[g][k], p[g][k] = next;
            }
            for (int m = order; m >= 0; m--) {
                const Lanes lower = m ? (double)m * dp[g][m - 1] : zero;
                const Lanes next = lower - a[g] * dp[g][m] - b[g] * dq[g][m];
                dq[g][m] = dp[g][m], dp[g][m] = next;
            }
        }
    }
    EACH_GROUP {
        Lanes stretch = one;
        for (int m = 0; m < order; m++)
            stretch *= fabs((double)s->to.step) * pace[g];
        for (npy_intp k = 0; k < length; k++)
            w[g][k] *= stretch;
    }
}

/* Filters BATCH windows of under LONG_SUM taps, the first of which starts at `x` and `t`. Returns
 * how many values overflowed, or -1 if a window is even, or doubles cannot hold every difference. */
VECTORISED static long uneven_batch(const Uneven *s, const int64_t *x, const int64_t *t,
                                    int64_t *restrict out)
{
    const npy_intp length = s->exact.length, channels = s->exact.channels, rows = BATCH + length - 1;
    double times[BATCH + LONG_SUM];
    _Alignas(64) Lanes w[GROUPS][LONG_SUM + 1], reals[BATCH + LONG_SUM];
    int64_t any_even = 0;
    for (npy_intp r = 0; r < BATCH; r++)
        any_even |= t[r + length - 1] - t[r] == (length - 1) * s->to.step;
    for (npy_intp r = 0; any_even && r < BATCH; r++)
        if (is_even(t + r + length - 1, length, s->to.step))
            return -1;
    if (t[rows - 1] - *t >= SMALL)
        return -1;
    for (npy_intp r = 0; r < rows; r++)
        times[r] = small_to_double(t[r] - *t);
    refit_lanes(s, times + length - 1, w);
    long overflows = 0;
    for (npy_intp c = 0; c < channels; c += ABREAST) { /* from here on, a lane is a channel */
        const npy_intp first = Py_MAX(Py_MIN(c, channels - ABREAST), 0);
        const Words base = lanes_of(x + first, channels), offset = bits_of(MAGIC) - base;
        Words spread = (base + (1ULL << 62)) >> 63 << 63;
        for (npy_intp r = 0; r < rows; r++) {
            const Words change = lanes_of(x + r * channels + first, channels) + offset;
            spread |= change ^ bits_of(MAGIC), reals[r] = (Lanes)change - MAGIC;
        }
        if (!is_small(spread))
            return -1;
        for (npy_intp r = 0; r < BATCH; r += ABREAST) {
            const Lanes *newest = reals + r + length - 1;
            Lanes sum[ABREAST] = {{0}};
            for (npy_intp k = 1; k < length; k++)
                for (int j = 0; j < ABREAST; j++)
                    sum[j] += w[r / ABREAST][k][j] * (newest[j - k] - newest[j]);
            Words counts[ABREAST], large = {*s->total.taps || channels < ABREAST ? -1 : 0};
            for (int j = 0; j < ABREAST; j++)
                large |= (counts[j] = (Words)(sum[j] * s->gain + MAGIC)) ^ bits_of(MAGIC);
            if (is_small(large)) /* a derivative's small sums need no care */
                for (int j = 0; j < ABREAST; j++)
                    *(Words *)(out + (r + j) * channels + first) = counts[j] - bits_of(MAGIC);
            else
                for (int j = 0; j < ABREAST; j++)
                    for (npy_intp at = c; at < Py_MIN(c + ABREAST, channels); at++)
                        overflows += set_count(s, x + (r + j + length - 1) * channels + at,
                                               sum[j][at - first], out + (r + j) * channels + at);
        }
    }
    return overflows;
}

/* Reads two channels back at `length` even steps that end at the newest of `rows` rows. Each value
 * comes from the cubic through the nearest four. `work` is scratch for `rows` values. */
VECTORISED static void resample_pair(const int64_t *t, const double *x, npy_intp rows, double step,
                                     npy_intp length, double *work, double *out)
{
    npy_intp oldest = rows - 1, next = rows - 1; /* the first row not before the wanted time */
    while (oldest > 0 && (double)(t[rows - 1] - t[oldest]) < (double)length * step)
        oldest--;
    oldest = Py_MAX(oldest - 4, 0);
    for (npy_intp r = oldest; r < rows; r++)
        work[r] = to_double(t[r] - t[rows - 1]) / step;
    for (npy_intp k = length - 1; k >= 0; k -= ABREAST) {
        Lanes a, b, c, d;
        npy_intp near[ABREAST];
        for (int j = 0; j < ABREAST; j++) {
            const double wanted = (double)(Py_MAX(k - j, 0) + 1 - length);
            while (next > oldest && work[next - 1] >= wanted)
                next--;
            const double *ages = work + (near[j] = Py_MIN(Py_MAX(next - 2, oldest), rows - 4));
            a[j] = ages[0] - wanted, b[j] = ages[1] - wanted;
            c[j] = ages[2] - wanted, d[j] = ages[3] - wanted;
        }
        const Lanes second = c * d / ((c - b) * (d - b)) * a / (a - b);
        const Lanes third = b * d / ((b - c) * (d - c)) * a / (a - c);
        const Lanes fourth = b * c / ((b - d) * (c - d)) * a / (a - d);
        for (int j = 0; j < ABREAST && j <= k; j++)
            for (int channel = 0; channel < 2; channel++) {
                const double *y = x + 2 * near[j] + channel;
                out[2 * (k - j) + channel] = y[0] + (second[j] * (y[2] - y[0]) +
                                                     third[j] * (y[4] - y[0]) +
                                                     fourth[j] * (y[6] - y[0]));
            }
    }
}
