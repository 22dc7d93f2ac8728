/* Numbers as JSON text, with the very digits of Python's `repr`. */

#define LONGEST_NUMBER 24 /* characters */

/* Writes digits / 10^decimals, and returns its end. */
static char *put_decimal(char *at, int is_negative, uint64_t digits, int decimals)
{
    char reversed[LONGEST_NUMBER];
    int count = 0;
    for (; digits || count <= decimals; digits /= 10)
        reversed[count++] = (char)('0' + digits % 10);
    *at = '-', at += is_negative;
    while (count--) {
        *at++ = reversed[count];
        if (count == decimals && count)
            *at++ = '.';
    }
    return at;
}

/* Finds the fewest digits that read back as `size`, if `repr` would give them no exponent.
 *
 * Those are the nearest with 15, 16 or 17 digits that lie within half a unit in the last place,
 * less any zeros at the end. That fails only at a power of two, where the unit changes. */
static int shortest_digits(double size, uint64_t *digits, int *decimals)
{
    const uint64_t top = (uint64_t)1 << 52, fraction = bits_of(size) & (top - 1);
    if (!(1e-4 <= size && size < 1e14 && fraction))
        return 0;
    const int shift = 1075 - (int)(bits_of(size) >> 52); /* size is (top + fraction) / 2^shift */
    wide power = 1, scaled = top + fraction;
    for (*decimals = 0; *decimals <= 20; ++*decimals, power *= 10, scaled *= 10) {
        if (scaled >> shift < 100000000000000)
            continue;
        *digits = (uint64_t)((scaled + ((wide)1 << (shift - 1)) - 1 + (scaled >> shift & 1)) >> shift);
        const wide error = ((wide)*digits << shift) - scaled;
        if (2 * (error < 0 ? -error : error) < power) {
            for (; *decimals > 1 && *digits % 10 == 0; --*decimals)
                *digits /= 10;
            return 1;
        }
    }
    return 0;
}

/* Writes a float, or null if it is not finite. Returns its end, or NULL with no memory left. */
static char *put_float(char *at, double value)
{
    uint64_t digits;
    int decimals;
    if (!isfinite(value))
        return (char *)memcpy(at, "null", 4) + 4;
    if (shortest_digits(fabs(value), &digits, &decimals))
        return put_decimal(at, value < 0, digits, decimals);
    char *text = PyOS_double_to_string(value, 'r', 0, Py_DTSF_ADD_DOT_0, NULL);
    at = text ? stpcpy(at, text) : NULL;
    PyMem_Free(text);
    return at;
}

/* Writes `pattern`, with seconds, nanoseconds, `seq` and each value put in at `places`. */
static char *write_json(char *at, const char *pattern, npy_intp size, const int64_t *places,
                        int64_t t, int64_t seq, const double *values, npy_intp count)
{
    npy_intp done = 0;
    for (npy_intp n = 0; at && n < count + 3; done = places[n++]) {
        const int64_t whole = n == 1 ? t : seq;
        at = (char *)memcpy(at, pattern + done, places[n] - done) + (places[n] - done);
        at = n == 1 || n == 2 ? put_decimal(at, whole < 0, magnitude(whole), 0)
                              : put_float(at, n ? values[n - 3] : seconds(t));
    }
    return at ? (char *)memcpy(at, pattern + done, size - done) + (size - done) : NULL;
}
