/* Refitting taps to uneven times. Every sum runs in the twin's order, so it rounds the same way. */

#define MAX_ORDER 3

#define ABREAST 4
typedef double Lanes __attribute__((vector_size(8 * ABREAST), aligned(8)));
#define LANES_AT(pointer) (*(Lanes *)(pointer))

/* Long sums are kept as PARTS partial ones, which vector instructions can add to at once. Short
 * ones run in order. `term` is a macro of a way to load, and an index. */
#define PARTS 8
#define LONG_SUM 32
#define SUM(total, length, term)                                              \
    do {                                                                      \
        npy_intp k = 0;                                                       \
        Lanes parts[2] = {{0}, {0}};                                          \
        for (; length >= LONG_SUM && k + PARTS <= length; k += PARTS) {       \
            parts[0] += term(LANES_AT, k);                                    \
            parts[1] += term(LANES_AT, k + ABREAST);                          \
        }                                                                     \
        double each[PARTS];                                                   \
        LANES_AT(each) = parts[0], LANES_AT(each + ABREAST) = parts[1];       \
        total = 0;                                                            \
        for (; k < length; k++)                                               \
            *(length >= LONG_SUM ? each + k % PARTS : &total) += term(*, k);  \
        for (int part = 0; length >= LONG_SUM && part < PARTS; part++)        \
            total = part ? total + each[part] : each[0];                      \
    } while (0)

#define WEIGHTED(AT, k) AT(w + (k)) * (AT(x + (k)) - base)
#define CENTRE(AT, k) AT(u + (k)) * (AT(p + (k)) * AT(p + (k)))

/* The sum of weights times differences from `base`. Both arrays run newest first. */
static inline __attribute__((always_inline)) double weighted(const double *w, const double *x,
                                                             double base, npy_intp length)
{
    double sum;
    SUM(sum, length, WEIGHTED);
    return sum;
}

/* Some kernels of one length, each `stride` after the last. */
typedef struct {
    double *taps;
    npy_intp count, length, stride;
} Kernels;

/* Move each kernel as little as possible to make it exact on polynomials at the times `u`, by one
 * step along each of the polynomials that are orthogonal there. `p` and `q` are scratch. */
static inline __attribute__((always_inline)) void
fit_taps(Kernels kernels, const double *restrict u, double *p, double *q, int order, int degree)
{
    const npy_intp length = kernels.length;
    double dp[MAX_ORDER + 1] = {1}, dq[MAX_ORDER + 1] = {0}, last_norm = 1; /* derivatives at 0 */
    for (npy_intp k = 0; k < length; k++)
        p[k] = 1, q[k] = 0;
    for (int j = 0; j <= degree; j++) {
        const double norm = j ? weighted(p, p, 0, length) : (double)length;
        for (npy_intp i = 0; i < kernels.count; i++) {
            double *restrict w = kernels.taps + i * kernels.stride;
            double move = (dp[order] - weighted(w, p, 0, length)) / norm;
            for (npy_intp k = 0; k < length; k++)
                w[k] += move * p[k];
        }
        if (j == degree)
            break;
        double centre;
        SUM(centre, length, CENTRE);
        const double a = centre / norm, b = norm / last_norm;
        double *restrict next = q;
        for (npy_intp k = 0; k < length; k++)
            next[k] = (u[k] - a) * p[k] - b * next[k];
        q = p, p = next;
        for (int m = order; m >= 0; m--) {
            double next = (m ? m * dp[m - 1] : 0.0) - a * dp[m] - b * dq[m];
            dq[m] = dp[m], dp[m] = next;
        }
        last_norm = norm;
    }
}

/* What the taps are to be exact on. The estimate is for `lead` after the sample `lag`. */
typedef struct {
    int order, degree;
    npy_intp lag;
    int64_t step;
    double lead;
} Target;

/* Refit each row of `weights` to the window of times that ends at `t`. `u` is scratch for three
 * windows. */
VECTORISED static void refit_window(const int64_t *t, const double *restrict weights,
                                    const Target *to, double *restrict u, Kernels fitted)
{
    const npy_intp length = fitted.length;
    const int64_t now = t[-to->lag], *oldest = t + 1 - length;
    const double span = (double)(*t - *oldest), pace = (double)(length - 1) / span, lead = to->lead;
    if (span < SMALL)
        for (npy_intp k = 0; k < length; k++)
            u[k] = (small_to_double(t[-k] - now) - lead) * pace;
    else
        for (npy_intp k = 0; k < length; k++)
            u[k] = ((double)(t[-k] - now) - lead) * pace;
    for (npy_intp i = 0; i < fitted.count; i++)
        memcpy(fitted.taps + i * fitted.stride, weights + i * length, length * sizeof *weights);
    fit_taps(fitted, u, u + length, u + 2 * length, to->order, to->degree);
    double stretch = 1;
    for (int m = 0; m < to->order; m++)
        stretch *= fabs((double)to->step) * pace;
    for (npy_intp i = 0; i < fitted.count; i++)
        for (npy_intp k = 0; k < length; k++)
            fitted.taps[i * fitted.stride + k] *= stretch;
}
