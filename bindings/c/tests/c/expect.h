/* Assertions that end the program with the line and the library's last error. */
#include <checkpointd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void expect(int holds, int line, const char *what) {
    if (!holds) {
        fprintf(stderr, "line %d: %s (last error: %s)\n", line, what, checkpointd_last_error());
        exit(1);
    }
}

#define EXPECT(condition) expect(condition, __LINE__, #condition)
#define OK(call) EXPECT((call) == CHECKPOINTD_OK)
#define FAILS(call, error, words) \
    EXPECT((call) == CHECKPOINTD_ERROR_##error && strstr(checkpointd_last_error(), words))
