/* Correcting a fixed-point filter's output for uneven times: `refit`, `weigh` and `add_sums` in
 * one pass, with the same bits. */

typedef struct {
    const double *weights;
    npy_intp length, channels, lag;
    int order, degree;
    int64_t step;
    double gain;
} Correction;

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

/* Corrects the window whose newest row is at `x` and `t`. Returns how many values overflowed.
 * `work` is scratch for four windows. */
VECTORISED static long correct_window(const Correction *s, const int64_t *x, const int64_t *t,
                                      double *work, int64_t *out)
{
    const npy_intp length = s->length, channels = s->channels;
    if (is_even(t, length, s->step))
        return 0;
    double *changes = work + 3 * length;
    refit_window(t, s->weights, s->order, s->lag, s->degree, s->step, work,
                 (Kernels){changes, 1, length, 0});
    long overflows = 0;
    for (npy_intp c = 0; c < channels; c++) {
        uint64_t spread = 0;
        for (npy_intp k = 0; k < length; k++)
            work[k] = near_difference(x[c - k * channels], x[c], &spread);
        for (npy_intp k = 0; spread >= SMALL && k < length; k++)
            work[k] = difference(&(Table){x, 0, 1, channels}, c - k * channels, c);
        overflows += add_sum(&out[c], weighted(changes, work, 0, length) * s->gain);
    }
    return overflows;
}

/* A short window is too short to vectorise, so a lane takes each of several consecutive ones. */
#define BATCH 64 /* windows whose rows are converted to doubles at once */

/* As `refit_window`, for BATCH windows. `t` is the first one's newest time. Each step is done for
 * all of them before the next, so that no division is waited for. */
#define GROUPS (BATCH / ABREAST)
#define EACH_GROUP for (int g = 0; g < GROUPS; g++)
static inline __attribute__((always_inline)) void
refit_lanes(const Correction *s, const double *t, Lanes (*restrict w)[LONG_SUM + 1])
{
    const npy_intp length = s->length;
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
            u[g][k] = (LANES_AT(t + g * ABREAST - k) - LANES_AT(t + g * ABREAST - s->lag)) * pace[g];
            w[g][k] = one * s->weights[k], p[g][k] = one, q[g][k] = zero;
        }
    for (int j = 0; j <= s->degree; j++) {
        EACH_GROUP {
            Lanes squares = zero, centre = zero, got = zero;
            for (npy_intp k = 0; k < length; k++) {
                const Lanes square = p[g][k] * p[g][k];
                squares += square, centre += u[g][k] * square, got += w[g][k] * p[g][k];
            }
            move[g] = (dp[g][s->order] - got) / squares;
            if (j < s->degree)
                a[g] = centre / squares, b[g] = squares / norm[g], norm[g] = squares;
        }
        EACH_GROUP
            for (npy_intp k = 0; k < length; k++)
                w[g][k] += move[g] * p[g][k];
        for (int g = 0; j < s->degree && g < GROUPS; g++) {
            for (npy_intp k = 0; k < length; k++) {
                const Lanes next = (u[g][k] - a[g]) * p[g][k] - b[g] * q[g][k];
                q[g][k] = p[g][k], p[g][k] = next;
            }
            for (int m = s->order; m >= 0; m--) {
                const Lanes lower = m ? (double)m * dp[g][m - 1] : zero;
                const Lanes next = lower - a[g] * dp[g][m] - b[g] * dq[g][m];
                dq[g][m] = dp[g][m], dp[g][m] = next;
            }
        }
    }
    EACH_GROUP {
        Lanes stretch = one;
        for (int m = 0; m < s->order; m++)
            stretch *= (double)s->step * pace[g];
        for (npy_intp k = 0; k < length; k++)
            w[g][k] = w[g][k] * stretch - s->weights[k];
    }
}

/* Converts a column to doubles. Returns 0 unless all of their differences are exact. */
static inline int exact_column(const int64_t *x, npy_intp stride, npy_intp rows, double *out)
{
    uint64_t spread = 0;
    for (npy_intp r = 0; r < rows; r++)
        out[r] = near_difference(x[r * stride], *x, &spread);
    return spread < SMALL;
}

/* Corrects BATCH windows of under LONG_SUM taps, the first of which starts at `x` and `t`. Returns
 * how many values overflowed, or -1 with nothing changed if doubles cannot hold the times. */
VECTORISED static long correct_batch(const Correction *s, const int64_t *x, const int64_t *t,
                                     int64_t *out)
{
    const npy_intp length = s->length, channels = s->channels, rows = BATCH + length - 1;
    double column[BATCH + LONG_SUM], sums[BATCH];
    _Alignas(64) Lanes changes[GROUPS][LONG_SUM + 1];
    if (!exact_column(t, 1, rows, column))
        return -1;
    refit_lanes(s, column + length - 1, changes);
    for (npy_intp r = 0; r < BATCH; r++)
        for (npy_intp k = is_even(t + r + length - 1, length, s->step) ? length : 0; k--;)
            changes[r / ABREAST][k][r % ABREAST] = 0;
    long overflows = 0;
    for (npy_intp c = 0; c < channels; c++) {
        const int exact = exact_column(x + c, channels, rows, column);
        for (int g = 0; exact && g < GROUPS; g += 4) {
            const double *newest = column + g * ABREAST + length - 1;
            Lanes sum[4] = {{0}};
            for (npy_intp k = 0; k < length; k++)
                for (int j = 0, at = 0; j < 4; j++, at += ABREAST)
                    sum[j] += changes[g + j][k] * (LANES_AT(newest + at - k) - LANES_AT(newest + at));
            for (int j = 0; j < 4; j++)
                LANES_AT(sums + (g + j) * ABREAST) = sum[j] * s->gain;
        }
        for (npy_intp r = 0; !exact && r < BATCH; r++) {
            const Table table = {x + (r + length - 1) * channels + c, 0, 1, channels};
            double sum = 0;
            for (npy_intp k = 0; k < length; k++)
                sum += changes[r / ABREAST][k][r % ABREAST] * difference(&table, -k * channels, 0);
            sums[r] = sum * s->gain;
        }
        uint64_t spread = 0; /* small sums on counts that are far from the limits need no care */
        for (npy_intp r = 0; r < BATCH; r++)
            spread |= ((uint64_t)round_small(sums[r]) + SMALL / 2) |
                      ((uint64_t)out[r * channels + c] + (1ULL << 62)) >> 63 << 63;
        for (npy_intp r = 0; spread < SMALL && r < BATCH; r++)
            out[r * channels + c] += round_small(sums[r]);
        for (npy_intp r = 0; spread >= SMALL && r < BATCH; r++)
            overflows += add_sum(&out[r * channels + c], sums[r]);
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
