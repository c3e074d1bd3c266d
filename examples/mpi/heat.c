/* Heat spreads through a square plate from a hot spot that moves along its top edge.
 *
 *     mpirun -n 4 ./heat [STEPS [SIDE]]
 *
 * Each rank has a band of rows, and saves it at every step as its piece of the whole plate. After a
 * failure the same command goes on, and so does another number of ranks if `resize` is set. */
#include <checkpointd.h>
#include <inttypes.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>

static int rank, ranks;
/* The plate has `side` rows and columns. This rank has `rows` of them, from `first` on. */
static int side, first, rows;

static void fail(const char *message) {
    fprintf(stderr, "heat: rank %d: %s\n", rank, message);
    MPI_Abort(MPI_COMM_WORLD, 1);
}

static void check(checkpointd_status status) {
    if (status < 0)
        fail(checkpointd_last_error());
}

static double *row(double *band, int index) {
    return band + (size_t)index * side;
}

/* Rows 1 to `rows` are this rank's. Rows 0 and `rows + 1` are copies of its neighbours'. */
static double *new_band(void) {
    double *band = calloc((size_t)(rows + 2) * side, sizeof *band);
    if (!band)
        fail("out of memory");
    return band;
}

static void protect(checkpointd_worker *w, double *band) {
    uint64_t shape[] = {rows, side};
    uint64_t plate[] = {side, side};
    uint64_t offset[] = {first, 0};
    size_t size = (size_t)rows * side * sizeof *band;
    check(checkpointd_protect_piece(w, "plate", row(band, 1), size, "<f8", CHECKPOINTD_ROW_MAJOR,
                                    2, shape, plate, offset));
}

static void exchange(double *band) {
    int above = rank > 0 ? rank - 1 : MPI_PROC_NULL;
    int below = rank < ranks - 1 ? rank + 1 : MPI_PROC_NULL;
    MPI_Request requests[4];
    MPI_Status statuses[4];
    MPI_Irecv(row(band, 0), side, MPI_DOUBLE, above, 0, MPI_COMM_WORLD, &requests[0]);
    MPI_Irecv(row(band, rows + 1), side, MPI_DOUBLE, below, 0, MPI_COMM_WORLD, &requests[1]);
    MPI_Isend(row(band, 1), side, MPI_DOUBLE, above, 0, MPI_COMM_WORLD, &requests[2]);
    MPI_Isend(row(band, rows), side, MPI_DOUBLE, below, 0, MPI_COMM_WORLD, &requests[3]);
    MPI_Waitall(4, requests, statuses);
}

static void advance(double *band, double *next, int64_t step) {
    exchange(band);
    if (rank == 0)
        for (int j = 0; j < side; j++)
            band[j] = j == step % side ? 1000 : 0;
    for (int i = 1; i <= rows; i++) {
        const double *above = row(band, i - 1), *here = row(band, i), *below = row(band, i + 1);
        for (int j = 1; j < side - 1; j++)
            row(next, i)[j] = 0.2 * (here[j] + above[j] + below[j] + here[j - 1] + here[j + 1]);
    }
}

/* It depends on every bit of the plate, and not on how the plate is divided. */
static uint64_t checksum(double *band) {
    const unsigned char *bytes = (const unsigned char *)row(band, 1);
    uint64_t start = (uint64_t)first * side * sizeof *band;
    uint64_t mine = 0, all = 0;
    for (size_t at = 0; at < (size_t)rows * side * sizeof *band; at++)
        mine += bytes[at] * (2 * (start + at) + 1);
    MPI_Reduce(&mine, &all, 1, MPI_UINT64_T, MPI_SUM, 0, MPI_COMM_WORLD);
    return all;
}

int main(int argc, char **argv) {
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    int64_t steps = argc > 1 ? atoll(argv[1]) : 100000;
    side = argc > 2 ? atoi(argv[2]) : 512;
    if (side < ranks)
        fail("the plate needs at least one row for each rank");
    first = (int)((int64_t)side * rank / ranks);
    rows = (int)((int64_t)side * (rank + 1) / ranks) - first;
    double *band = new_band();
    double *next = new_band();

    checkpointd_worker *w;
    int64_t step = 0; /* It stays 0 at the first start. */
    check(checkpointd_attach_rank("checkpoints", rank, ranks, &w));
    protect(w, band);
    check(checkpointd_restore(w, &step));
    if (rank == 0) {
        printf("starting from step %" PRId64 "\n", step);
        fflush(stdout);
    }

    while (step < steps) {
        advance(band, next, step);
        double *old = band;
        band = next;
        next = old;
        protect(w, band); /* The plate has moved. */
        check(checkpointd_save(w, ++step));
    }

    uint64_t sum = checksum(band);
    if (rank == 0)
        printf("checksum %016" PRIx64 " at step %" PRId64 "\n", sum, step);
    checkpointd_detach(w);
    free(band);
    free(next);
    MPI_Finalize();
    return 0;
}
