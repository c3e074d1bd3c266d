"""A worker that makes the calls that a test sends it. Its argument is the test's socket."""

import os
import pickle
import socket
import sys

import checkpointd


def main() -> None:
    w = checkpointd.attach()
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(sys.argv[1])
    with connection.makefile("rwb") as channel:
        answer: object = (w.rank, os.getpid(), {key: w.get(key) for key in w.keys()})
        while True:
            pickle.dump(answer, channel)
            channel.flush()
            method, arguments, keywords = pickle.load(channel)
            try:
                answer = getattr(w, method)(*arguments, **keywords)
            except checkpointd.Error as error:
                answer = error


if __name__ == "__main__":
    main()
