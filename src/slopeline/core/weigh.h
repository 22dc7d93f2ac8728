/* Windows of one channel under floating-point weights, with or without dropouts in them.
 *
 * Sums are of differences from one of the window's own samples, so an offset costs no digits. */

typedef struct {
    const void *data; /* counts, or else floats */
    int is_float;
    npy_intp rows, channels;
} Table;

static inline int is_missing(const Table *table, npy_intp i)
{
    return table->is_float ? isnan(((const double *)table->data)[i])
                           : ((const int64_t *)table->data)[i] == MISSING;
}

VECTORISED static npy_intp count_missing(const Table *table)
{
    npy_intp count = 0;
    for (npy_intp i = 0; i < table->rows * table->channels; i++)
        count += is_missing(table, i) != 0;
    return count;
}

/* Count `i` less count `base`, rounded once even if it needs 65 bits. NaN if `i` is missing. */
static inline double difference(const Table *table, npy_intp i, npy_intp base)
{
    int64_t a = ((const int64_t *)table->data)[i], b = ((const int64_t *)table->data)[base], d;
    if (a == MISSING)
        return NAN;
    return __builtin_sub_overflow(a, b, &d) ? (double)((wide)a - b) : (double)d;
}

/* A channel as doubles, newest first. Returns 0 if their differences might not be exact. */
static int as_doubles(const Table *table, npy_intp channel, double *x)
{
    int exact = 1;
    for (npy_intp k = 0; k < table->rows; k++) {
        npy_intp i = (table->rows - 1 - k) * table->channels + channel;
        if (table->is_float)
            x[k] = ((const double *)table->data)[i];
        else if (is_missing(table, i))
            x[k] = NAN;
        else
            x[k] = (double)((const int64_t *)table->data)[i], exact &= fabs(x[k]) < 0x1p52;
    }
    return exact;
}

typedef struct {
    npy_intp length, lag, most; /* `most` values may be missing from a window */
    int least, degree;          /* of the polynomial that fills a dropout */
    double *u, *y, *p, *q;      /* scratch, `length` each */
} Bridge;

/* What the dropouts from `first` to before `end` add to a sum, once they are filled from the
 * least-squares polynomial through their nearest neighbours. `t` runs oldest first. */
static double across(const Bridge *b, const double *w, const double *x, double base,
                     const int64_t *t, npy_intp first, npy_intp end)
{
    double *u = b->u, *y = b->y, *p = b->p, *q = b->q;
    npy_intp dropouts = end - first, wanted = (b->degree + 2) * (2 * dropouts - 1), n = 0;
    double pace = 1 / (double)(t[0] - t[1 - b->length]);
    for (npy_intp away = 0; n < wanted && (away < first || end + away < b->length); away++)
        for (int side = 0; side < 2; side++) {
            npy_intp k = side ? end + away : first - 1 - away;
            if (n < wanted && 0 <= k && k < b->length && !isnan(x[k]))
                u[n] = (double)(t[-k] - t[-first]) * pace, y[n++] = x[k] - base;
        }
    if (n <= b->least)
        return NAN;
    for (npy_intp k = first; k < end; k++) /* the dropouts follow their neighbours in the arrays */
        u[n + k - first] = (double)(t[-k] - t[-first]) * pace;
    for (npy_intp k = 0; k < n + dropouts; k++)
        p[k] = 1, q[k] = 0;
    double sum = 0, last_norm = 1;
    for (int j = 0; j <= b->degree && j < n; j++) {
        double norm = 0, got = 0, centre = 0, weight = 0;
        for (npy_intp k = 0; k < n; k++)
            norm += p[k] * p[k], got += y[k] * p[k], centre += u[k] * (p[k] * p[k]);
        for (npy_intp k = 0; k < dropouts; k++)
            weight += w[first + k] * p[n + k];
        sum += weight * (got / norm);
        for (npy_intp k = 0; k < n + dropouts; k++) {
            double next = (u[k] - centre / norm) * p[k] - norm / last_norm * q[k];
            q[k] = p[k], p[k] = next;
        }
        last_norm = norm;
    }
    return sum;
}

/* The weighted sum of a window with dropouts, or NaN if it has too many. `t` is its newest time. */
static double bridged(const Bridge *b, const double *w, const double *x, double base,
                      const int64_t *t)
{
    npy_intp dropouts = 0;
    for (npy_intp k = 0; k < b->length; k++)
        dropouts += isnan(x[k]) != 0, b->y[k] = isnan(x[k]) ? base : x[k];
    if (dropouts > b->most)
        return NAN;
    double sum = weighted(w, b->y, base, b->length);
    for (npy_intp first = 0, end; dropouts; first = end) {
        while (!isnan(x[first]))
            first++;
        for (end = first; end < b->length && isnan(x[end]);)
            end++;
        sum += across(b, w, x, base, t, first, end);
        dropouts -= end - first;
    }
    return sum;
}

/* Adds a rounded sum to a count. Returns 1 if it overflows, which makes it missing. */
static inline int add_sum(int64_t *count, double sum)
{
    sum = rint(sum);
    int absent = *count == MISSING || isnan(sum);
    int fits = sum == 0 || (fabs(sum) < 0x1p62 && fabs((double)*count + sum) < 0x1.fp62);
    *count = absent || !fits ? MISSING : *count + (int64_t)sum;
    return !absent && !fits;
}
