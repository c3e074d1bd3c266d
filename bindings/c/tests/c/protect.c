/* Regions, in processes that no daemon started. The argument chooses the part. This compiles as C
 * and as C++. */
#define _POSIX_C_SOURCE 200809L
#include <signal.h>

#include "expect.h"

#define ROW CHECKPOINTD_ROW_MAJOR

static checkpointd_worker *w;
static char bytes[5];
static double grid[2][3];
static const uint64_t shape[] = {2, 3};

static void protect_all(void) {
    char name[] = "bytes";
    OK(checkpointd_protect(w, name, bytes, sizeof bytes));
    name[0] = 'x';
    OK(checkpointd_protect_array(w, "grid", grid, sizeof grid, "<f8", ROW, 2, shape));
    OK(checkpointd_protect(w, "empty", NULL, 0));
    OK(checkpointd_protect_path(w, "files", "restart"));
}

static void bad_arguments_are_refused(void) {
    const uint64_t offset[] = {1, 0};
    FAILS(checkpointd_protect(w, "grid", NULL, 1), INVALID, "\"grid\": the data is NULL");
    FAILS(checkpointd_protect(w, NULL, bytes, 1), INVALID, "name is NULL");
    FAILS(checkpointd_protect(NULL, "grid", bytes, 1), INVALID, "worker is NULL");
    FAILS(checkpointd_protect_array(w, "grid", grid, 40, "<f8", ROW, 2, shape), INVALID, "48");
    FAILS(checkpointd_protect_array(w, "grid", grid, 48, "<f8", 7, 2, shape), INVALID, "order");
    FAILS(checkpointd_protect_array(w, "grid", grid, 48, "f", ROW, 2, shape), INVALID, "grid");
    FAILS(checkpointd_protect_piece(w, "grid", grid, 48, "<f8", ROW, 2, shape, shape, offset),
          INVALID, "grid");
    FAILS(checkpointd_protect_path(w, "files", ""), INVALID, "path");
    FAILS(checkpointd_restore(w, NULL), INVALID, "NULL");
    FAILS(checkpointd_save(w, -1), INVALID, "-1");
    FAILS(checkpointd_put_shared(w, checkpointd_set_step(1)), INVALID, "step");
}

static void first_start(void) {
    int64_t step = -7;
    checkpointd_info info;
    checkpointd_cut *cut;
    char moved[3] = "ab";
    EXPECT(checkpointd_rank(w) == 0 && checkpointd_workers(w) == 1);
    protect_all();
    bad_arguments_are_refused();
    EXPECT(checkpointd_describe_saved(w, "grid", &info) == CHECKPOINTD_ABSENT);
    EXPECT(checkpointd_previous(w, &cut) == CHECKPOINTD_ABSENT);
    EXPECT(checkpointd_get_step(checkpointd_own(w), &step) == CHECKPOINTD_ABSENT);
    EXPECT(checkpointd_restore(w, &step) == CHECKPOINTD_ABSENT && step == -7);

    strcpy(bytes, "good");
    grid[1][2] = 6;
    OK(checkpointd_protect(w, "moved", bytes, sizeof bytes));
    OK(checkpointd_protect(w, "dropped", bytes, sizeof bytes));
    OK(checkpointd_protect_path(w, "dropped files", "restart"));
    OK(checkpointd_save(w, 0));
    checkpointd_change changes[] = {checkpointd_set_int("int", 1), checkpointd_set_step(3)};
    OK(checkpointd_commit(w, changes, 2));
    FAILS(checkpointd_save(w, 3), INVALID, "step");
    OK(checkpointd_checkpoint_with_label(w, "three", NULL));

    OK(checkpointd_protect(w, "moved", moved, sizeof moved));
    OK(checkpointd_unprotect(w, "dropped"));
    OK(checkpointd_unprotect(w, "dropped files"));
    EXPECT(checkpointd_unprotect(w, "dropped") == CHECKPOINTD_ABSENT);
    OK(checkpointd_save(w, 5));
    raise(SIGKILL);
}

static void expect_nothing_restored(void) {
    EXPECT(bytes[0] == 0 && grid[1][2] == 0 && fopen("restart/state", "r") == NULL);
}

static void second_start(void) {
    const uint64_t turned[] = {3, 2};
    int64_t step = -7;
    char moved[4];
    checkpointd_info info;
    protect_all();
    OK(checkpointd_protect(w, "moved", moved, 4));
    FAILS(checkpointd_restore(w, &step), TYPE,
          "\"moved\" was saved as 3 bytes, and is now protected as 4 bytes");
    OK(checkpointd_describe_saved(w, "moved", &info));
    OK(checkpointd_protect(w, "moved", moved, info.size));
    OK(checkpointd_protect_array(w, "grid", grid, sizeof grid, "<f8", ROW, 2, turned));
    FAILS(checkpointd_restore(w, &step), TYPE, "[2, 3], and is now protected as 48 bytes of");
    OK(checkpointd_protect_array(w, "grid", grid, sizeof grid, "<i8", ROW, 2, shape));
    FAILS(checkpointd_restore(w, &step), TYPE, "<i8");
    protect_all();
    OK(checkpointd_protect(w, "new", moved, 1));
    FAILS(checkpointd_restore(w, &step), NOT_FOUND, "\"new\" is not in step 5");
    expect_nothing_restored();
    EXPECT(step == -7);

    OK(checkpointd_unprotect(w, "new"));
    OK(checkpointd_restore(w, &step));
    EXPECT(step == 5 && !strcmp(bytes, "good") && grid[1][2] == 6 && !strcmp(moved, "ab"));
    EXPECT(checkpointd_describe_saved(w, "dropped", &info) == CHECKPOINTD_ABSENT);
    EXPECT(checkpointd_describe_saved(w, "dropped files/state", &info) == CHECKPOINTD_ABSENT);
}

/* Rank r of n has the columns from 5r/n on, of a 2 by 5 array that holds 10 * row + column. */
static void pieces(int is_resized) {
    size_t rank = checkpointd_rank(w), ranks = checkpointd_workers(w);
    const uint64_t whole[] = {2, 5}, wider[] = {2, 6};
    const uint64_t offset[] = {0, 5 * rank / ranks};
    const uint64_t mine[] = {2, 5 * (rank + 1) / ranks - offset[1]};
    int32_t expected[10], piece[10] = {0};
    size_t size = 2 * mine[1] * sizeof *piece;
    double clock = 0;
    int64_t step = 0;
    checkpointd_info info;
    checkpointd_cut *cut;
    for (uint64_t at = 0; at < 2 * mine[1]; at++)
        expected[at] = (int32_t)(10 * (at / mine[1]) + offset[1] + at % mine[1]);
    OK(checkpointd_protect_piece(w, "clock", &clock, 8, "<f8", ROW, 0, NULL, NULL, NULL));
    OK(checkpointd_protect_piece(w, "piece", piece, size, "<i4", ROW, 2, mine, whole, offset));
    OK(checkpointd_protect(w, "own", &rank, sizeof rank));
    if (!is_resized) {
        memcpy(piece, expected, size);
        clock = 0.5;
        OK(checkpointd_save(w, 9));
        return;
    }

    FAILS(checkpointd_restore(w, &step), NOT_FOUND, "resized");
    OK(checkpointd_unprotect(w, "own"));
    OK(checkpointd_protect_piece(w, "piece", piece, size, "<i4", ROW, 2, mine, wider, offset));
    FAILS(checkpointd_restore(w, &step), TYPE, "[2, 5]");
    EXPECT(clock == 0);
    OK(checkpointd_describe_saved(w, "piece", &info));
    EXPECT(info.size == 40 && info.dimensions == 2);
    OK(checkpointd_protect_piece(w, "piece", piece, size, "<i4", ROW, 2, mine, info.shape, offset));
    OK(checkpointd_restore(w, &step));
    EXPECT(step == 9 && clock == 0.5 && memcmp(piece, expected, size) == 0);

    OK(checkpointd_previous(w, &cut));
    EXPECT(checkpointd_cut_workers(cut) == 2);
    OK(checkpointd_get_bytes(checkpointd_cut_worker(cut, 1), "own", &rank, sizeof rank));
    EXPECT(rank == 1);
    checkpointd_cut_free(cut);
    OK(checkpointd_save(w, 10));
}

int main(int argc, char **argv) {
    if (argc == 4)
        OK(checkpointd_attach_rank("checkpoints", atoi(argv[2]), atoi(argv[3]), &w));
    else
        OK(checkpointd_attach_dir("checkpoints", &w));
    if (strcmp(argv[1], "first") == 0)
        first_start();
    else if (strcmp(argv[1], "second") == 0)
        second_start();
    else
        pieces(strcmp(argv[1], "resized") == 0);
    checkpointd_detach(w);
    return 0;
}
