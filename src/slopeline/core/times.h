/* Even and uneven times. Every sum runs in the twin's order, so that it rounds the same way. */

#define MAX_ORDER 3

/* Fill `grid` with the times that follow sample `index`. Returns 0 if a stamp strays from its. */
VECTORISED static int follow_grid(const int64_t *stamps, npy_intp count, int64_t origin,
                                  int64_t index, double step, double offset, double tolerance,
                                  int64_t *restrict grid)
{
    int64_t strays = 0;
    for (npy_intp i = 0; i < count; i++) {
        /* Rounding is in two exact parts, as the time may be beyond SMALL. */
        double time = small_to_double(index + 1 + i) * step;
        int64_t coarse = round_small(time * 0x1p-32);
        grid[i] = origin + (coarse << 32) + round_small(time - small_to_double(coarse) * 0x1p32);
        strays |= fabs(to_double(stamps[i] - grid[i]) - offset) > tolerance;
    }
    return !strays;
}

/* Long sums are kept as PARTS partial ones, which vector instructions can add to at once. */
#define PARTS 8
#define LONG_SUM 32
#define IN_PARTS(k, part, length, statement)              \
    do {                                                  \
        npy_intp k = 0;                                   \
        while (k + PARTS <= length)                       \
            for (int part = 0; part < PARTS; part++, k++) \
                statement;                                \
        for (int part = 0; k < length; part++, k++)       \
            statement;                                    \
    } while (0)

static inline double total_of(const double *parts)
{
    double total = parts[0];
    for (int part = 1; part < PARTS; part++)
        total += parts[part];
    return total;
}

/* The sum of weights times differences from `base`. Both arrays run newest first. */
VECTORISED static double weighted_in_parts(const double *w, const double *x, double base,
                                           npy_intp length)
{
    double sum[PARTS] = {0};
    IN_PARTS(k, part, length, sum[part] += w[k] * (x[k] - base));
    return total_of(sum);
}

static inline double weighted(const double *w, const double *x, double base, npy_intp length)
{
    if (length >= LONG_SUM)
        return weighted_in_parts(w, x, base, length);
    double sum = 0;
    for (npy_intp k = 0; k < length; k++)
        sum += w[k] * (x[k] - base);
    return sum;
}

/* Move `w` as little as possible to make it exact on polynomials at the times `u`, by one step
 * along each of the polynomials that are orthogonal there. `p` and `q` are scratch. */
static inline __attribute__((always_inline)) void
fit_taps(double *restrict w, const double *restrict u, double *restrict p, double *restrict q,
         npy_intp length, int order, int degree)
{
    double dp[MAX_ORDER + 1] = {1}, dq[MAX_ORDER + 1] = {0}, last_norm = 1; /* derivatives at 0 */
    for (npy_intp k = 0; k < length; k++)
        p[k] = 1, q[k] = 0;
    for (int j = 0; j <= degree; j++) {
        double norm = 0, got = 0, centre = 0;
        if (length >= LONG_SUM) {
            double centres[PARTS] = {0};
            IN_PARTS(k, part, length, centres[part] += u[k] * (p[k] * p[k]));
            norm = weighted(p, p, 0, length), got = weighted(w, p, 0, length);
            centre = total_of(centres);
        } else {
            for (npy_intp k = 0; k < length; k++)
                norm += p[k] * p[k], got += w[k] * p[k], centre += u[k] * (p[k] * p[k]);
        }
        double move = (dp[order] - got) / norm, a = centre / norm, b = norm / last_norm;
        for (npy_intp k = 0; k < length; k++) {
            double next = (u[k] - a) * p[k] - b * q[k];
            w[k] += move * p[k];
            q[k] = p[k], p[k] = next;
        }
        for (int m = order; m >= 0; m--) {
            double next = (m ? m * dp[m - 1] : 0.0) - a * dp[m] - b * dq[m];
            dq[m] = dp[m], dp[m] = next;
        }
        last_norm = norm;
    }
}

/* The change to `weights` for the window of times that ends at `t`. `u` is scratch for three. */
VECTORISED static void refit_window(const int64_t *t, const double *restrict weights,
                                    npy_intp length, int order, npy_intp lag, int degree,
                                    int64_t step, double *restrict u, double *restrict w)
{
    double pace = (double)(length - 1) / (double)(t[0] - t[1 - length]), stretch = 1;
    for (npy_intp k = 0; k < length; k++)
        u[k] = to_double(t[-k] - t[-lag]) * pace, w[k] = weights[k];
    fit_taps(w, u, u + length, u + 2 * length, length, order, degree);
    for (int m = 0; m < order; m++)
        stretch *= (double)step * pace;
    for (npy_intp k = 0; k < length; k++)
        w[k] = w[k] * stretch - weights[k];
}
