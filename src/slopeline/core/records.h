/* Numbers at fixed places in a msgpack message. The byte before each tells its type. */

#define SECOND 1000000000

enum { FLOAT32 = 0xCA, FLOAT64, UINT8, UINT64 = 0xCF, INT8, INT64 = 0xD3 };

static inline uint64_t big_endian(const uint8_t *at, int size)
{
    uint64_t bits = 0;
    for (int i = 0; i < size; i++)
        bits = bits << 8 | at[i];
    return bits;
}

static inline void put_big_endian(uint8_t *at, uint64_t bits)
{
    for (int i = 0; i < 8; i++)
        at[i] = (uint8_t)(bits >> (56 - 8 * i));
}

/* The bytes that a number of this type takes, or 0 if it is no number's. */
static inline int size_of(uint8_t type)
{
    return FLOAT32 <= type && type <= INT64 ? 1 << (type & 3) : 0;
}

/* One that does not fit is MISSING. */
static int64_t integer_at(const uint8_t *at)
{
    int size = size_of(at[-1]), spare = 64 - 8 * size;
    uint64_t bits = big_endian(at, size);
    if (at[-1] >= INT8)
        return (int64_t)(bits << spare) >> spare;
    return bits > INT64_MAX ? MISSING : (int64_t)bits;
}

static double real_at(const uint8_t *at)
{
    if (at[-1] == FLOAT64)
        return real_of(big_endian(at, 8));
    if (at[-1] == FLOAT32)
        return (union { uint32_t bits; float real; }){(uint32_t)big_endian(at, 4)}.real;
    return (double)integer_at(at);
}

/* t / SECOND, rounded once. Beyond 2^53, the fraction's own rounding is too small to matter. */
static inline double seconds(int64_t t)
{
    if (magnitude(t) >> 53)
        return (double)(t / SECOND) + (double)(t % SECOND) / SECOND;
    return (double)t / SECOND;
}
