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

/* Move `w` as little as possible to make it exact on polynomials at the times `u`, by one step
 * along each of the polynomials that are orthogonal there. `p` and `q` are scratch. */
static void fit_taps(double *w, const double *u, double *p, double *q, npy_intp length, int order,
                     int degree)
{
    double dp[MAX_ORDER + 1] = {1}, dq[MAX_ORDER + 1] = {0}, last_norm = 1; /* derivatives at 0 */
    for (npy_intp k = 0; k < length; k++)
        p[k] = 1, q[k] = 0;
    for (int j = 0; j <= degree; j++) {
        double norm = 0, got = 0, centre = 0;
        for (npy_intp k = 0; k < length; k++) {
            norm += p[k] * p[k];
            got += w[k] * p[k];
            centre += u[k] * (p[k] * p[k]);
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

/* a - b, rounded once, even where it does not fit 64 signed bits. */
static inline double difference(int64_t a, int64_t b)
{
    int64_t d;
    return __builtin_sub_overflow(a, b, &d) ? (double)((wide)a - b) : (double)d;
}
