/* Every call of the library, as both workers of a job. This compiles as C and as C++. */
#define _POSIX_C_SOURCE 200809L
#include <checkpointd.h>
#include <errno.h>
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "expect.h"

static checkpointd_worker *w;
static const checkpointd_state *own;
static const double grid[2][3] = {{1, 2, 3}, {4, 5, 6}};
static const uint64_t shape[] = {2, 3};

static checkpointd_status commit(checkpointd_change change) {
    return checkpointd_commit(w, &change, 1);
}

static int64_t integer(const checkpointd_state *state, const char *key) {
    int64_t value = -1;
    EXPECT(checkpointd_get_int(state, key, &value) >= 0);
    return value;
}

static void append_key(const char *key, void *keys) {
    strcat(strcat((char *)keys, key), " ");
}

static void commit_every_type(void) {
    checkpointd_change changes[] = {
        checkpointd_set_bytes("bytes", "a\0b", 3),
        checkpointd_set_bytes("empty", NULL, 0),
        checkpointd_set_text("text", "h\xc3\xa9"),
        checkpointd_set_int("int", INT64_MIN),
        checkpointd_set_float("float", 0.1),
        checkpointd_set_json("json", "[1, null]"),
        checkpointd_set_array("grid", "<f8", shape, 2, grid, sizeof grid),
    };
    OK(checkpointd_commit(w, changes, 7));
}

static void read_every_type(const checkpointd_state *state) {
    char text[10], keys[100] = "";
    double number = 7, copy[2][3];
    checkpointd_info info;
    EXPECT(checkpointd_get_float(state, "none", &number) == CHECKPOINTD_ABSENT && number == 7);
    OK(checkpointd_get_float(state, "float", &number));
    EXPECT(number == 0.1 && integer(state, "int") == INT64_MIN);
    OK(checkpointd_get_bytes(state, "empty", NULL, 0));
    OK(checkpointd_get_bytes(state, "bytes", text, 3));
    EXPECT(memcmp(text, "a\0b", 3) == 0);
    OK(checkpointd_get_text(state, "json", text, sizeof text));
    EXPECT(strcmp(text, "[1, null]") == 0);
    OK(checkpointd_get_text(state, "text", text, 4));
    EXPECT(strcmp(text, "h\xc3\xa9") == 0);
    OK(checkpointd_get_bytes(state, "grid", copy, sizeof copy));
    EXPECT(memcmp(copy, grid, sizeof grid) == 0);
    OK(checkpointd_describe(state, "grid", &info));
    EXPECT(info.value_type == CHECKPOINTD_ARRAY && info.size == 48 && !strcmp(info.dtype, "<f8"));
    EXPECT(info.dimensions == 2 && info.shape[0] == 2 && info.shape[1] == 3);
    OK(checkpointd_keys(state, append_key, keys));
    EXPECT(strcmp(keys, "bytes empty float grid int json text ") == 0);

    FAILS(checkpointd_get_float(state, "int", &number), TYPE, "\"int\"");
    FAILS(checkpointd_get_text(state, "text", text, 3), TYPE, "takes 4 bytes");
    FAILS(checkpointd_get_bytes(state, "grid", text, sizeof text), TYPE, "takes 48 bytes");
    FAILS(checkpointd_get_bytes(state, "bytes", text, sizeof text), TYPE, "takes 3 bytes");
}

static void refuse(checkpointd_change bad, const char *words) {
    checkpointd_change changes[] = {checkpointd_delete("text"), checkpointd_set_int("new", 1), bad};
    FAILS(checkpointd_commit(w, changes, 3), INVALID, words);
    OK(checkpointd_commit(w, NULL, 0));
    read_every_type(own);
}

static void bad_arguments_change_nothing(void) {
    checkpointd_change zeroed;
    const void *data;
    size_t size;
    memset(&zeroed, 0, sizeof zeroed);
    refuse(zeroed, "not made by");
    refuse(checkpointd_set_int(NULL, 1), "key is NULL");
    refuse(checkpointd_set_int("\xff", 1), "not UTF-8");
    refuse(checkpointd_set_text("k", "\xff"), "not UTF-8");
    refuse(checkpointd_set_bytes("k", NULL, 1), "data is NULL");
    refuse(checkpointd_set_bytes("k", "", (size_t)-1), "length");
    refuse(checkpointd_set_json("k", "{"), "not JSON");
    refuse(checkpointd_set_array("k", "double", shape, 2, grid, 48), "<f8");
    refuse(checkpointd_set_array("k", "<f8", shape, 2, grid, 40), "40 bytes");
    refuse(checkpointd_patch("grid", 48, "x", 1), "grid");
    refuse(checkpointd_patch("json", 0, "}", 1), "not JSON");
    refuse(checkpointd_set_array("k", "<f3", shape, 2, grid, 18), "<f8");
    FAILS(checkpointd_put_shared(w, checkpointd_delete("k")), INVALID, "shared");
    FAILS(checkpointd_view(own, "grid", &data, &size), INVALID, "snapshot");
    FAILS(checkpointd_commit(NULL, NULL, 0), INVALID, "worker is NULL");
    FAILS(checkpointd_snapshot(w, NULL), INVALID, "NULL");
    FAILS(checkpointd_get_int(own, "int", NULL), INVALID, "NULL");
    FAILS(checkpointd_keys(NULL, append_key, NULL), INVALID, "rank");
    checkpointd_cut_free(NULL);
    checkpointd_close(NULL);
    checkpointd_detach(NULL);
}

/* The kernel reports a page that cannot be written, where a store would kill us. */
static void expect_read_only(const checkpointd_state *state, const char *key) {
    const void *data;
    size_t size;
    int ends[2];
    OK(checkpointd_view(state, key, &data, &size));
    EXPECT(pipe(ends) == 0 && write(ends[1], "x", 1) == 1);
    EXPECT(read(ends[0], (void *)data, 1) == -1 && errno == EFAULT);
    close(ends[0]);
    close(ends[1]);
}

static void cuts_stand_still(void) {
    checkpointd_job *job;
    checkpointd_cut *live, *stored, *outside;
    const void *data;
    size_t size;
    uint64_t id;
    double nine = 9;
    OK(checkpointd_checkpoint(w, &id));
    OK(checkpointd_snapshot(w, &live));
    OK(checkpointd_view(checkpointd_cut_worker(live, 0), "grid", &data, &size));
    for (int round = 0; round < 4; round++) {
        checkpointd_change changes[] = {checkpointd_patch("grid", 8, &nine, 8),
                                        checkpointd_delete("int")};
        OK(checkpointd_commit(w, changes, 2));
    }
    EXPECT(size == sizeof grid && memcmp(data, grid, size) == 0);
    read_every_type(checkpointd_cut_worker(live, 0));
    EXPECT(checkpointd_cut_workers(live) == 2 && checkpointd_cut_worker(live, 2) == NULL);

    FAILS(checkpointd_open("nowhere", &job), NOT_FOUND, "nowhere");
    OK(checkpointd_open(getenv("CHECKPOINTD_DIR"), &job));
    FAILS(checkpointd_job_snapshot_at(job, 999, &stored), NOT_FOUND, "999");
    OK(checkpointd_job_snapshot_at(job, id, &stored));
    OK(checkpointd_job_snapshot(job, &outside));
    checkpointd_close(job);
    read_every_type(checkpointd_cut_worker(stored, 0));
    OK(checkpointd_view(checkpointd_cut_worker(outside, 0), "grid", &data, &size));
    EXPECT(((const double *)data)[1] == 9);
    EXPECT(integer(checkpointd_cut_worker(outside, 0), "int") == -1);
    expect_read_only(checkpointd_cut_worker(live, 0), "grid");
    expect_read_only(checkpointd_cut_worker(stored, 0), "grid");
    expect_read_only(checkpointd_cut_worker(outside, 0), "grid");
    checkpointd_cut_free(live);
    checkpointd_cut_free(stored);
    checkpointd_cut_free(outside);
}

static void a_child_cannot_commit(void) {
    int status;
    pid_t child = fork();
    if (child == 0) {
        FAILS(commit(checkpointd_set_int("child", 1)), NOT_OWNER, "fork");
        checkpointd_detach(w);
        _exit(0);
    }
    EXPECT(waitpid(child, &status, 0) == child && status == 0 && integer(own, "child") == -1);
}

static void wait_for_phase(int64_t phase) {
    for (int reached = 0; !reached;) {
        checkpointd_cut *cut;
        OK(checkpointd_snapshot(w, &cut));
        reached = integer(checkpointd_cut_shared(cut), "phase") == phase;
        if (!reached)
            OK(checkpointd_wait_for_change(w, cut, INFINITY));
        checkpointd_cut_free(cut);
    }
}

static void *count(void *key) {
    for (int64_t number = 1; number <= 2000; number++)
        OK(commit(checkpointd_set_int((const char *)key, number)));
    return NULL;
}

static void *wait_for_answer(void *unused) {
    wait_for_phase(2);
    return unused;
}

/* Rank 1 answers only after the commits, so a wait that blocked them would never end. */
static void threads_commit_while_one_waits(void) {
    char a[] = "a", b[] = "b";
    pthread_t waiter, counter;
    checkpointd_cut *cut;
    OK(checkpointd_snapshot(w, &cut));
    EXPECT(checkpointd_wait_for_change(w, cut, 0.01) == CHECKPOINTD_TIMEOUT);
    FAILS(checkpointd_wait_for_change(w, cut, NAN), INVALID, "timeout");
    checkpointd_cut_free(cut);
    EXPECT(pthread_create(&waiter, NULL, wait_for_answer, NULL) == 0);
    EXPECT(pthread_create(&counter, NULL, count, a) == 0);
    count(b);
    EXPECT(pthread_join(counter, NULL) == 0 && integer(own, a) == 2000 && integer(own, b) == 2000);
    OK(checkpointd_put_shared(w, checkpointd_set_int("phase", 1)));
    EXPECT(pthread_join(waiter, NULL) == 0);
}

int main(void) {
    uint64_t first, second;
    checkpointd_status status = checkpointd_attach(&w);
    if (status < 0) {
        fprintf(stderr, "%s: %s\n", checkpointd_status_text(status), checkpointd_last_error());
        return 1;
    }
    own = checkpointd_own(w);
    EXPECT(checkpointd_workers(w) == 2 && checkpointd_incarnation(w) == 0);
    if (checkpointd_rank(w) == 0) {
        commit_every_type();
        read_every_type(own);
        bad_arguments_change_nothing();
        cuts_stand_still();
        a_child_cannot_commit();
        threads_commit_while_one_waits();
    } else {
        wait_for_phase(1);
        OK(checkpointd_put_shared(w, checkpointd_set_int("phase", 2)));
    }
    OK(checkpointd_timestamp(w, &first));
    OK(checkpointd_timestamp(w, &second));
    EXPECT(first < second && strcmp(checkpointd_status_text(99), "unknown status") == 0);
    checkpointd_detach(w);
    return 0;
}
