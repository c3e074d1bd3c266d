#!/bin/sh
# A shell script as a worker: checkpointd run -n 4 -- examples/wordcount.sh DIRECTORY
#
# Each worker counts the words of every Nth file. One `ctl put` commits its position together with
# its total, so a kill can neither lose a file nor count one twice.
set -eu
export LC_ALL=C

counted=$(ctl get files --default 0)
words=$(ctl get words --default 0)

find "$1" -type f | sort |
    awk -v n="$CHECKPOINTD_WORKERS" -v rank="$CHECKPOINTD_RANK" '(NR - 1) % n == rank' |
    tail -n "+$((counted + 1))" |
    while IFS= read -r file; do
        counted=$((counted + 1))
        words=$((words + $(wc -w < "$file")))
        ctl put files="$counted" words="$words"
    done

echo "$(ctl get words --default 0) words"
