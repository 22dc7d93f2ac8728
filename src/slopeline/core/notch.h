/* Refitting a notch's taps to one window of uneven or missing samples. notch_refit.py has the method. */

typedef struct {
    npy_intp length, lag, count; /* of taps, in rows, and of notches */
    int order, degree;
    const double *radians; /* of each notch, in one unit of time */
    double step, slope, most_noise, lead;
} Notch;

/* Makes `row` orthonormal to the `earlier` rows before it, and takes its `goal` along. */
VECTORISED static void orthonormalise(double *row, double *goal, npy_intp length, npy_intp earlier)
{
    const int terms = MAX_ORDER + 1;
    for (npy_intp i = earlier; i > 0; i--) {
        const double *other = row - i * length, share = weighted(row, other, 0, length);
        for (npy_intp k = 0; k < length; k++)
            row[k] -= share * other[k];
        for (int m = 0; m < terms; m++)
            goal[m] -= share * goal[m - i * terms];
    }
    const double inverse = 1 / sqrt(weighted(row, row, 0, length));
    for (npy_intp k = 0; k < length; k++)
        row[k] *= inverse;
    for (int m = 0; m < terms; m++)
        goal[m] *= inverse;
}

/* `t` is the window's newest time, and `present` is NULL if all its samples are. `work` is scratch
 * for `length + MAX_ORDER + 1` values for each polynomial, sine and cosine, and one more. */
VECTORISED static void refit_notch(const Notch *s, const int64_t *t, const npy_bool *present,
                                   const double *weights, double *work, double *w)
{
    const npy_intp length = s->length, rules = s->degree + 1 + 2 * s->count, terms = MAX_ORDER + 1;
    const double span = (double)(t[0] - t[1 - length]);
    double *u = work, *row = u + length, *goal = row + rules * length;
    double stretch = 1, gain = s->slope, samples = 0;
    for (int m = 1; m <= s->order; m++)
        stretch *= s->step * (double)(length - 1) / span, gain *= m * s->step / span;
    memset(goal, 0, rules * terms * sizeof *goal);
    for (npy_intp k = 0; k < length; k++) {
        samples += row[k] = !present || present[k];
        u[k] = ((double)(t[-k] - t[-s->lag]) - s->lead) / span;
        w[k] = weights[k] * stretch * row[k];
        for (npy_intp n = 0; n < s->count; n++) {
            const double phase = (double)(t[-k] - t[-s->lag]) * s->radians[n];
            double *wave = row + (s->degree + 1 + 2 * n) * length + k;
            wave[0] = cos(phase) * row[k], wave[length] = sin(phase) * row[k];
        }
    }
    goal[0] = 1;
    for (npy_intp i = 0; i < rules; i++, row += length, goal += terms) {
        if (0 < i && i <= s->degree) { /* the last polynomial, times the time */
            for (npy_intp k = 0; k < length; k++)
                row[k] = u[k] * row[k - length];
            memcpy(goal + 1, goal - terms, (terms - 1) * sizeof *goal);
        }
        orthonormalise(row, goal, length, i);
        const double move = goal[s->order] * gain - weighted(w, row, 0, length);
        for (npy_intp k = 0; k < length; k++)
            w[k] += move * row[k];
    }
    const double most = s->most_noise * stretch;
    if (!(weighted(w, w, 0, length) <= most * most) || samples < (double)rules)
        for (npy_intp k = 0; k < length; k++)
            w[k] = NAN;
}
