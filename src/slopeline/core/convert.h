/* Between floats and counts.
 *
 * Before AVX-512, no vector instruction turns 64-bit integers into doubles or back, so this works
 * on the bits: adding MAGIC to a small number leaves its nearest integer in the low ones. */

#define SMALL ((int64_t)1 << 51)
#define MAGIC 0x1.8p52

typedef union {
    double real;
    uint64_t bits;
} Word;

INLINE uint64_t bits_of(double real) { return (Word){.real = real}.bits; }
INLINE double real_of(uint64_t bits) { return (Word){.bits = bits}.real; }
INLINE uint64_t magnitude(int64_t v) { return v < 0 ? -(uint64_t)v : (uint64_t)v; }

/* Ties go to even. Whatever is not smaller than SMALL, NaN too, gives a result that is not. */
INLINE int64_t round_small(double v) { return bits_of(v + MAGIC) - bits_of(MAGIC); }
INLINE double small_to_double(int64_t v) { return real_of(bits_of(MAGIC) + v) - MAGIC; }

/* Each half is exact, so the sum is rounded once, as a cast would be. */
INLINE double to_double(int64_t v)
{
    double high = real_of((uint64_t)v >> 32 ^ bits_of(0x1p84 + 0x1p63));
    double low = real_of((uint32_t)v | bits_of(0x1p52));
    return (high - (0x1p84 + 0x1p63 + 0x1p52)) + low;
}

/* Multiplying by the inverse is quicker than dividing, and for such a unit it gives the same. */
INLINE int is_power_of_two(double unit) { return !(bits_of(unit) << 12) && isnormal(1 / unit); }

/* A factor for each channel, repeated over many rows, as a row alone is too short to vectorise. */
typedef struct {
    const double *values;
    npy_intp count;
    double room[256];
} Factors;

static void repeat(Factors *f, const double *each, npy_intp channels, npy_intp total)
{
    f->values = each, f->count = channels;
    if (total < 256 || channels > 128)
        return;
    for (f->values = f->room, f->count = 0; f->count + channels <= 256; f->count += channels)
        memcpy(f->room + f->count, each, channels * sizeof *each);
}

VECTORISED static int round_to_counts(const double *x, const Factors *unit, npy_intp total,
                                      int64_t *restrict out)
{
    if (!total)
        return 1;
    int64_t beyond = 0, is_binary = is_power_of_two(*unit->values);
    for (npy_intp i = 0; i < unit->count; i++)
        is_binary &= unit->values[i] == *unit->values;
    const double per_unit = 1 / *unit->values;
    for (npy_intp n; total > 0; total -= n, x += n, out += n) {
        n = total < unit->count ? total : unit->count;
        uint64_t spread = 0;
        for (npy_intp i = 0; i < n; i++) {
            out[i] = round_small(is_binary ? x[i] * per_unit : x[i] / unit->values[i]);
            spread |= (uint64_t)out[i] + SMALL;
        }
        for (npy_intp i = 0; i < n && spread >= 2 * SMALL; i++) {
            double count = rint(x[i] / unit->values[i]);
            beyond |= fabs(count) >= 0x1p63;
            out[i] = (int64_t)(fabs(count) < 0x1p63 ? count : (double)MISSING);
        }
    }
    return !beyond;
}

VECTORISED static int has_fraction(const double *x, npy_intp total, npy_intp channels)
{
    int found = 0;
    for (npy_intp i = 0; i < total; i += channels)
        found |= fabs(x[i] - rint(x[i])) > 0;
    return found;
}

VECTORISED static void scale_counts(const int64_t *x, const Factors *scale, npy_intp total,
                                    double *restrict out)
{
    for (npy_intp n; total > 0; total -= n, x += n, out += n) {
        n = total < scale->count ? total : scale->count;
        for (npy_intp i = 0; i < n; i++) {
            double value = to_double(x[i]) * scale->values[i];
            out[i] = x[i] == MISSING ? NAN : value;
        }
    }
}
