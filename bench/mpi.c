/* Stands between examples/mpi/heat.c and the library, through the linker's --wrap, so that every
 * contender is the same solver. SAVE_TO is "checkpointd", "nowhere", or a folder for files. */
#define _POSIX_C_SOURCE 200809L
#include <checkpointd.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

/* The first saves allocate their buffers, and are not counted. */
#define WARM_UP 10

__typeof__(checkpointd_attach_rank) __real_checkpointd_attach_rank;
__typeof__(checkpointd_protect_piece) __real_checkpointd_protect_piece;
__typeof__(checkpointd_restore) __real_checkpointd_restore;
__typeof__(checkpointd_save) __real_checkpointd_save;
__typeof__(checkpointd_detach) __real_checkpointd_detach;

static const char *save_to;
static size_t own_rank, band_size;
static const void *band;
static int64_t saves, blocked_since, blocked;

static int64_t now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000 + time.tv_nsec;
}

/* Without fsync, as in the first tier of SCR or VeloC. */
static checkpointd_status write_and_rename(int64_t step) {
    char partial[4096], whole[4096];
    snprintf(partial, sizeof partial, "%s/%zu.partial", save_to, own_rank);
    snprintf(whole, sizeof whole, "%s/%zu", save_to, own_rank);
    int file = open(partial, O_WRONLY | O_CREAT | O_TRUNC, 0600);
    if (write(file, &step, sizeof step) != sizeof step ||
        write(file, band, band_size) != (ssize_t)band_size || close(file) ||
        rename(partial, whole)) {
        perror(partial);
        return CHECKPOINTD_ERROR_IO;
    }
    return CHECKPOINTD_OK;
}

checkpointd_status __wrap_checkpointd_attach_rank(const char *directory, size_t rank, size_t ranks,
                                                  checkpointd_worker **w) {
    save_to = getenv("SAVE_TO");
    own_rank = rank;
    *w = NULL;
    if (strcmp(save_to, "checkpointd") != 0)
        return CHECKPOINTD_OK;
    return __real_checkpointd_attach_rank(directory, rank, ranks, w);
}

/* The solver calls this right before each save, so it counts as part of the save. */
checkpointd_status __wrap_checkpointd_protect_piece(const checkpointd_worker *w, const char *name,
                                                    void *data, size_t size, const char *dtype,
                                                    int order, size_t dimensions,
                                                    const uint64_t *shape, const uint64_t *whole,
                                                    const uint64_t *offset) {
    blocked_since = now();
    band = data;
    band_size = size;
    if (!w)
        return CHECKPOINTD_OK;
    return __real_checkpointd_protect_piece(w, name, data, size, dtype, order, dimensions, shape,
                                            whole, offset);
}

checkpointd_status __wrap_checkpointd_restore(const checkpointd_worker *w, int64_t *step) {
    return w ? __real_checkpointd_restore(w, step) : CHECKPOINTD_ABSENT;
}

checkpointd_status __wrap_checkpointd_save(const checkpointd_worker *w, int64_t step) {
    checkpointd_status status = CHECKPOINTD_OK;
    if (saves == 0) {
        printf("running since %lld\n", (long long)blocked_since);
        fflush(stdout);
    }
    if (w)
        status = __real_checkpointd_save(w, step);
    else if (strcmp(save_to, "nowhere") != 0)
        status = write_and_rename(step);
    saves++;
    if (saves > WARM_UP)
        blocked += now() - blocked_since;
    if (saves == WARM_UP) {
        printf("warm as process %d\n", getpid());
        fflush(stdout);
    }
    return status;
}

void __wrap_checkpointd_detach(checkpointd_worker *w) {
    if (saves > WARM_UP)
        printf("blocked for %lld\n", (long long)(blocked / (saves - WARM_UP)));
    fflush(stdout);
    __real_checkpointd_detach(w);
}
