/* Estimates pi by throwing darts at a quarter circle.
 *
 *     cc -O2 montecarlo.c $(pkg-config --cflags --libs checkpointd) -o montecarlo
 *     checkpointd run -n 4 --chaos 500ms -- ./montecarlo 50000
 *
 * Each commit holds the generator's state beside the counts. A restarted worker therefore throws
 * the darts that it would have thrown, and the result has the same bits however often it is killed.
 */
#include <checkpointd.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum { DARTS_PER_BATCH = 20000 };

static void check(checkpointd_status status) {
    if (status < 0) {
        fprintf(stderr, "montecarlo: %s\n", checkpointd_last_error());
        exit(1);
    }
}

/* SplitMix64, scaled to [0, 1). */
static double uniform(uint64_t *generator) {
    uint64_t bits = *generator += 0x9e3779b97f4a7c15;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return (double)((bits ^ bits >> 31) >> 11) * 0x1p-53;
}

static void throw_darts(checkpointd_worker *w, int64_t batches) {
    /* A key that was never committed leaves its variable as it is. */
    uint64_t generator = (uint64_t)checkpointd_rank(w) << 48;
    int64_t batch = 0, hits = 0;
    check(checkpointd_get_bytes(checkpointd_own(w), "generator", &generator, sizeof generator));
    check(checkpointd_get_int(checkpointd_own(w), "batch", &batch));
    check(checkpointd_get_int(checkpointd_own(w), "hits", &hits));

    while (batch < batches) {
        for (int dart = 0; dart < DARTS_PER_BATCH; dart++) {
            double x = uniform(&generator), y = uniform(&generator);
            hits += x * x + y * y < 1;
        }
        checkpointd_change changes[] = {
            checkpointd_set_bytes("generator", &generator, sizeof generator),
            checkpointd_set_int("batch", ++batch),
            checkpointd_set_int("hits", hits),
        };
        check(checkpointd_commit(w, changes, sizeof changes / sizeof *changes));
    }
}

/* Waits for a cut in which every worker has finished, and adds up its hits. */
static int64_t total_hits(checkpointd_worker *w, int64_t batches) {
    for (;;) {
        checkpointd_cut *cut;
        check(checkpointd_snapshot(w, &cut));
        int64_t total = 0;
        size_t finished = 0;
        for (size_t rank = 0; rank < checkpointd_workers(w); rank++) {
            int64_t batch = 0, hits = 0;
            check(checkpointd_get_int(checkpointd_cut_worker(cut, rank), "batch", &batch));
            check(checkpointd_get_int(checkpointd_cut_worker(cut, rank), "hits", &hits));
            finished += batch >= batches;
            total += hits;
        }
        if (finished < checkpointd_workers(w))
            check(checkpointd_wait_for_change(w, cut, INFINITY));
        checkpointd_cut_free(cut);
        if (finished == checkpointd_workers(w))
            return total;
    }
}

int main(int argc, char **argv) {
    int64_t batches = argc == 2 ? strtoll(argv[1], NULL, 10) : 0;
    if (batches < 1) {
        fprintf(stderr, "usage: montecarlo BATCHES\n");
        return 2;
    }
    checkpointd_worker *w;
    check(checkpointd_attach(&w));
    throw_darts(w, batches);
    if (checkpointd_rank(w) == 0) {
        int64_t darts = batches * DARTS_PER_BATCH * (int64_t)checkpointd_workers(w);
        double pi = 4 * (double)total_hits(w, batches) / (double)darts;
        check(checkpointd_put_shared(w, checkpointd_set_float("pi", pi)));
        printf("pi is about %.17g, from %" PRId64 " darts\n", pi, darts);
    }
    checkpointd_detach(w);
    return 0;
}
