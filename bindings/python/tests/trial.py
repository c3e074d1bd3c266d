"""Commits, kills and damage to the whole service, each checked against `model.py`."""

import contextlib
import os
import shutil
import signal
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from random import Random

from model import Commit, Model, State
from service import WORKERS, Service

import checkpointd

STEPS = 80
# A store with more files than this is one that the daemon does not look through at each checkpoint.
MANY_FILES = 256
EXIT_STOPPED = 3
EXIT_DAMAGE = 5

Step = Callable[[], None]
Weights = dict[Step, int]


def state_of(cut: checkpointd.Cut) -> State:
    return State(tuple({key: worker[key] for key in worker.keys()} for worker in cut))


class Trial:
    """One seed's steps. Each acts on the service, tells the model, and compares the two."""

    def __init__(self, seed: int, folder: Path) -> None:
        self.rng = Random(seed)
        self.to_be_filled = seed % 4 == 0
        keep = 1000 if self.to_be_filled else self.rng.choice([1, 2, 5])
        compress = self.rng.choice([[], ["--compress"]])
        self.service = Service(folder, [f"--keep={keep}", *compress])
        self.model = Model(WORKERS)
        self.held: list[tuple[checkpointd.Cut, State]] = []
        self.steps: list[str] = ["start"]

    def random_steps(self) -> Iterator[Step]:
        for _ in range(STEPS):
            weights = self.while_running() if self.service.daemon else self.while_down()
            yield self.rng.choices(list(weights), list(weights.values()))[0]

    def run(self, steps: Iterable[Step]) -> None:
        self.resume()
        for step in steps:
            self.steps.append(step.__name__)
            step()
            for cut, state in self.held:
                assert state_of(cut) == state, "a held cut has changed"
        if not self.service.daemon:
            self.resume()
        self.stop()

    def while_running(self) -> Weights:
        return {
            self.commit: 20,
            self.checkpoint: 10,
            self.fill_the_store: 20 if self.to_be_filled else 0,
            self.hold_a_cut: 4,
            self.kill_a_worker: 3,
            self.kill_the_daemon: 4,
            self.lose_the_machine: 3,
            self.remove_the_segment: 1,
            self.stop: 3,
            self.harm_a_file: 4,
            self.remove_all_packs: 2,
            self.remove_all_manifests: 1,
            self.move_to_a_half_copy: 1,
        }

    def while_down(self) -> Weights:
        return {
            self.resume: 10,
            self.resume_from: 3,
            self.harm_a_file: 3,
            self.harm_the_record: 1,
            self.remove_the_leases: 3,
            self.remove_all_manifests: 1,
            self.move_to_a_half_copy: 1,
        }

    def note(self, detail: object) -> None:
        self.steps[-1] += f" ({detail})"

    # Reading

    def read_checkpoint(self, checkpoint: int) -> State | None:
        try:
            state = state_of(checkpointd.open(self.service.directory).snapshot(at=checkpoint))
        except (checkpointd.DamagedError, checkpointd.NotFoundError):
            return None
        self.model.check_stored(checkpoint, state)
        return state

    def newest_whole(self) -> tuple[int | None, State | None]:
        for checkpoint in reversed(self.service.checkpoint_ids()):
            if state := self.read_checkpoint(checkpoint):
                return checkpoint, state
        return None, None

    def live_state(self) -> State:
        with checkpointd.open(self.service.directory).snapshot() as cut:
            return state_of(cut)

    def started_state(self) -> State:
        """What the workers found when they all started."""
        state = State(tuple(self.service.puppets[rank].first_values for rank in range(WORKERS)))
        assert state == self.live_state()
        return state

    def expect_durable(self, checkpoint: int) -> None:
        self.model.report_durable(checkpoint)
        whole = self.read_checkpoint(checkpoint)
        assert whole, f"checkpoint {checkpoint} was reported durable, and cannot be read"

    # Work

    def send_commit(self) -> tuple[int, State]:
        """Returns the rank, and the state that the commit leads to."""
        rank = self.rng.randrange(WORKERS)
        commit = Commit.random(self.rng, self.model.state.workers[rank])
        puppet = self.service.puppets[rank]
        puppet.send("commit", commit.values, patch=commit.patch, delete=commit.delete)
        return rank, self.model.state.after(rank, commit)

    def commit(self) -> None:
        rank, state = self.send_commit()
        self.service.puppets[rank].receive()
        self.model.move_to(state)
        assert self.live_state() == state

    def checkpoint(self) -> None:
        self.expect_durable(self.service.puppets[0].call("checkpoint"))

    def fill_the_store(self) -> None:
        self.to_be_filled = False
        puppet = self.service.puppets[0]
        self.commit()
        for count in range(MANY_FILES + 20 - len(self.service.stored_files())):
            commit = Commit({"count": count})
            puppet.call("commit", commit.values)
            self.model.move_to(self.model.state.after(0, commit))
            self.model.report_durable(puppet.call("checkpoint"))

    def hold_a_cut(self) -> None:
        cut = checkpointd.open(self.service.directory).snapshot()
        self.held = [*self.held[-2:], (cut, self.model.state)]

    # Ends

    def let_it_begin(self) -> None:
        """Varies how far a call gets before a kill. Every outcome is allowed."""
        time.sleep(self.rng.choice([0, 0.0002, 0.001, 0.004]))

    def kill_a_worker(self) -> None:
        rank, state = self.send_commit()
        self.let_it_begin()
        answered = self.service.kill_worker(rank) is not None
        assert self.service.meet_workers()
        found = self.live_state()
        assert found == state or (found == self.model.state and not answered)
        assert self.service.puppets[rank].first_values == found.workers[rank]
        self.model.move_to(found)

    def kill_the_daemon(self) -> None:
        if self.rng.random() < 0.5:
            self.service.puppets[0].send("checkpoint")
            self.let_it_begin()
        _, checkpoints = self.service.end(signal.SIGKILL)
        for checkpoint in checkpoints:
            self.expect_durable(checkpoint)
        self.model.ever_stored |= bool(self.service.checkpoint_ids())

    def kill_the_idle_daemon(self) -> None:
        self.service.end(signal.SIGKILL)

    def lose_the_machine(self) -> None:
        self.kill_the_daemon()
        self.reboot()

    def reboot(self) -> None:
        self.service.remove_segments()
        self.model.in_memory = False

    def remove_the_segment(self) -> None:
        self.service.remove_segments()
        rank, state = self.send_commit()
        self.service.puppets[rank].receive()
        self.model.move_to(state)
        if self.rng.random() < 0.5:
            self.stop()
            return
        # A restart needs a segment that has a name, so all workers move to a new one.
        self.service.kill_worker(rank)
        self.service.await_deaths()
        assert self.service.meet_workers(), "the daemon gave up with the last commits in its hands"
        assert self.started_state() == self.model.state
        self.model.ever_stored = True

    def stop(self) -> None:
        code, _ = self.service.end(signal.SIGTERM)
        assert code == EXIT_STOPPED
        self.model.in_memory = False
        ids = self.service.checkpoint_ids()
        assert ids, "a clean stop left no checkpoint"
        self.expect_durable(ids[-1])

    # Damage

    def harm(self, file: Path, remove: bool) -> None:
        self.model.harmed_since_promise = True
        fraction = self.rng.random()
        # The daemon may prune it first.
        with contextlib.suppress(FileNotFoundError):
            if remove:
                file.unlink()
            else:
                os.truncate(file, int(file.stat().st_size * fraction))
        if file.suffix == ".manifest":
            self.model.ever_stored = True
            if remove:
                self.model.forget(int(file.stem), self.service.checkpoint_ids())

    def harm_a_file(self) -> None:
        files = self.service.stored_files(self.rng.choice([(".manifest",), (".pack",)]))
        place = self.rng.choice([0, self.rng.random()])
        remove = self.rng.random() < 0.5
        if files:
            file = files[-1 - int(place * len(files))]
            self.note(f"{'remove' if remove else 'cut'} {file.name}")
            self.harm(file, remove)

    def remove_all_packs(self) -> None:
        for file in self.service.stored_files((".pack",)):
            self.harm(file, remove=True)

    def remove_all_manifests(self) -> None:
        for file in self.service.stored_files((".manifest",)):
            self.harm(file, remove=True)

    def harm_the_record(self) -> None:
        if self.model.record_is_harmed or not self.service.record().exists():
            return
        record = bytearray(self.service.record().read_bytes())
        at = int(self.rng.random() * len(record))
        self.note(f"byte {at} of {bytes(record)!r}")
        record[at] ^= 1
        self.service.record().write_bytes(record)
        self.model.record_is_harmed = True
        assert self.service.verify() == EXIT_DAMAGE, "verify passes a damaged run record"

    def remove_the_leases(self) -> None:
        self.service.remove_segments("*.leases")

    def move_to_a_half_copy(self) -> None:
        """The job goes on in a copy that was cut off in the store, and its machine is lost."""
        original = self.service.directory
        if self.service.daemon:
            self.kill_the_daemon()
        self.reboot()
        self.service.directory = original.with_name(f"copy-{len(self.steps)}")
        shutil.copytree(original, self.service.directory, ignore=shutil.ignore_patterns("*.sock"))
        shutil.rmtree(original)
        files = self.service.stored_files()
        if self.rng.random() < 0.5:
            Random(self.rng.random()).shuffle(files)
        copied = int(self.rng.random() * len(files))
        self.note(f"{copied} of {len(files)} files")
        for number, file in enumerate(files[copied:]):
            self.harm(file, remove=number > 0)

    # Starts

    def resume(self) -> None:
        model = self.model
        ids = self.service.checkpoint_ids()
        newest, stored = self.newest_whole()
        model.check_newest_whole(newest)
        files = self.service.stored_files()
        may_lose_memory = not model.in_memory or model.record_is_harmed
        if not self.service.start():
            assert may_lose_memory, "the daemon refuses the last commits"
            assert not stored, f"the daemon refuses the whole checkpoint {newest}"
            assert model.ever_stored, "the daemon refuses a job that never had a checkpoint"
            assert self.service.stored_files() == files, "a refusal has removed files"
            assert self.service.verify() == EXIT_DAMAGE, "verify passes what the daemon refuses"
            self.start_afresh()
            return
        found = self.started_state()
        if not (model.in_memory and found == model.state):
            assert may_lose_memory, "the last commits are lost"
            if stored:
                assert found == stored, f"the job did not resume from checkpoint {newest}"
            else:
                assert not model.ever_stored, "a job that had checkpoints started without one"
                assert found == model.empty
            passed_over = bool(ids) and newest != ids[-1]
            if passed_over or model.in_memory or model.has_lost_promised_work(newest, found):
                assert self.service.has_complained(), "work was lost in silence"
                model.promised = None
        self.started(found)

    def resume_from(self) -> None:
        ids = self.service.checkpoint_ids()
        place = self.rng.random()
        if not ids:
            return
        checkpoint = ids[int(place * len(ids))]
        self.note(checkpoint)
        stored = self.read_checkpoint(checkpoint)
        if self.service.start(f"--from={checkpoint}"):
            # Saving the last commits may have brought back what a damaged checkpoint lacked.
            found = self.started_state()
            self.model.check_stored(checkpoint, found)
            assert stored in (found, None)
            self.started(found)
            return
        assert not stored, f"the daemon refuses the whole checkpoint {checkpoint}"
        had_last_commits = self.model.in_memory and not self.model.record_is_harmed
        if had_last_commits and not self.service.has_segment():
            self.model.in_memory = False
            self.expect_durable(self.service.checkpoint_ids()[-1])

    def start_afresh(self) -> None:
        self.note("refused, so --fresh")
        assert self.service.start("--fresh")
        self.model = Model(WORKERS)
        assert self.started_state() == self.model.empty
        self.started(self.model.empty)

    def started(self, state: State) -> None:
        self.model.move_to(state)
        self.model.record_is_harmed = False
