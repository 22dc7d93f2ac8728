/* Filters rows of int64 samples from standard input, as the channel argv[1].
 * For each it writes the status and then the outputs. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "slopeline.h"

typedef char fits_its_stated_size[sizeof(slopeline_state) <= SLOPELINE_STATE_BYTES ? 1 : -1];

int main(int argc, char **argv)
{
    static slopeline_state state;
    int channel = argc > 1 ? atoi(argv[1]) : SLOPELINE_ANY_CHANNEL;
    int64_t in[INPUTS], row[1 + SLOPELINE_OUTPUTS];
    long failed = slopeline_selftest();

    if (failed) {
        fprintf(stderr, "vector %ld fails\n", failed);
        return 1;
    }
    memset(&state, 0xA5, sizeof state); /* init must not count on zeros */
    slopeline_init(&state, (slopeline_channel)channel);
    while (fread(in, sizeof in, 1, stdin) == 1) {
#if INPUTS == 1
        row[0] = slopeline_step(&state, in[0], row + 1);
#else
        row[0] = slopeline_step(&state, in[0], in[1], row + 1);
#endif
        fwrite(row, sizeof row, 1, stdout);
    }
    return 0;
}
