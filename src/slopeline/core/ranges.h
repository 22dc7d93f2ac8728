/* The extremes of each channel's values and steps. twin.py says what `out` holds. */

/* It takes `width` values at once, a multiple of `channels`, so that each lane has one channel.
 * `work` is scratch for four times as many. */
VECTORISED_256 static void find_ranges(const double *restrict x, npy_intp size, npy_intp channels,
                                   npy_intp width, double *restrict work, double *restrict out)
{
    double *restrict low = work, *restrict high = low + width;
    double *restrict least = high + width, *restrict most = least + width;
    for (npy_intp i = 0; i < width; i++)
        low[i] = high[i] = x[i % channels], least[i] = INFINITY, most[i] = 0;
    for (npy_intp first = channels; first < size; first += width)
        for (npy_intp i = 0; i < (size - first < width ? size - first : width); i++) {
            const double value = x[first + i], change = fabs(value - x[first + i - channels]);
            const double step = change > 0 ? change : 0;
            low[i] = value < low[i] ? value : low[i], high[i] = value > high[i] ? value : high[i];
            least[i] = step < least[i] ? step : least[i], most[i] = step > most[i] ? step : most[i];
        }
    for (npy_intp kind = 0; kind < 4; kind++, work += width, out += channels)
        for (npy_intp i = 0; i < width; i++) {
            double *own = out + i % channels;
            *own = i < channels ? work[i] : kind % 2 ? fmax(*own, work[i]) : fmin(*own, work[i]);
        }
}
