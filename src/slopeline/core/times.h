/* Refitting taps to uneven times. Every sum runs in the twin's order, so it rounds the same way. */

#define MAX_ORDER 3

#define ABREAST 4
typedef double Lanes __attribute__((vector_size(8 * ABREAST), aligned(8)));
#define LANES_AT(pointer) (*(Lanes *)(pointer))

/* Long sums are kept as PARTS partial ones, which vector instructions can add to at once. Short
 * ones run in order. */
#define PARTS 8
#define LONG_SUM 32

typedef union {
    Lanes lanes[PARTS / ABREAST];
    double each[PARTS];
} Sum;

/* Runs `add(AT, part, k)` over all `k`: `AT` is a way to load, and `part` a member of a Sum. */
#define FOR_TERMS(length, add)                                      \
    do {                                                            \
        npy_intp k = 0;                                             \
        for (; length >= LONG_SUM && k + PARTS <= length; k += PARTS) \
            add(LANES_AT, lanes[0], k), add(LANES_AT, lanes[1], k + ABREAST); \
        for (int part = 0; length >= LONG_SUM && part < PARTS; part++) \
            if (k + part < length)                                  \
                add(*, each[part], k + part);                       \
        for (; length < LONG_SUM && k < length; k++)                \
            add(*, each[0], k);                                     \
    } while (0)

INLINE double total_of(Sum sum, npy_intp length)
{
    for (int part = 1; length >= LONG_SUM && part < PARTS; part++)
        sum.each[0] += sum.each[part];
    return sum.each[0];
}

/* The sum of weights times differences from `base`. Both arrays run newest first. */
INLINE double weighted(const double *w, const double *x, double base, npy_intp length)
{
    Sum sum = {0};
#define ADD(AT, part, k) (sum.part += AT(w + (k)) * (AT(x + (k)) - base))
    FOR_TERMS(length, ADD);
#undef ADD
    return total_of(sum, length);
}

/* The sums of p², w p and u p², in one loop so that none waits for its own last addition. */
INLINE void moments(const double *w, const double *p, const double *u, npy_intp length,
                    double *norm, double *got, double *centre)
{
    Sum a = {0}, b = {0}, c = {0};
#define ADD(AT, part, k)                                                           \
    (a.part += AT(p + (k)) * AT(p + (k)), b.part += AT(w + (k)) * AT(p + (k)), \
     c.part += AT(u + (k)) * (AT(p + (k)) * AT(p + (k))))
    FOR_TERMS(length, ADD);
#undef ADD
    *norm = total_of(a, length), *got = total_of(b, length), *centre = total_of(c, length);
}

/* Some kernels of one length, each `stride` after the last. */
typedef struct {
    double *taps;
    npy_intp count, length, stride;
} Kernels;

/* Move each kernel as little as possible to make it exact on polynomials at the times `u`, by one
 * step along each of the polynomials that are orthogonal there. `p` and `q` are scratch. */
INLINE void fit_taps(Kernels kernels, const double *restrict u, double *p, double *q, int order,
                     int degree)
{
    const npy_intp length = kernels.length;
    double dp[MAX_ORDER + 1] = {1}, dq[MAX_ORDER + 1] = {0}, last_norm = 1; /* derivatives at 0 */
    for (npy_intp k = 0; k < length; k++)
        p[k] = 1, q[k] = 0;
    for (int j = 0; j <= degree; j++) {
        double norm, got, centre;
        moments(kernels.taps, p, u, length, &norm, &got, &centre);
        for (npy_intp i = 0; i < kernels.count; i++) {
            double *restrict w = kernels.taps + i * kernels.stride;
            double move = (dp[order] - (i ? weighted(w, p, 0, length) : got)) / norm;
            for (npy_intp k = 0; k < length; k++)
                w[k] += move * p[k];
        }
        if (j == degree)
            break;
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
