//! The checkpointer with no daemon and no supervisor: this test starts the worker itself.

use std::sync::mpsc::{self, Receiver, Sender};

use checkpointer::{Checkpointer, Client, Config, ControlSocket, Notice, Origin, Run};
use job_core::control::Request;
use job_core::{DEFAULT_PROTOCOL, Identity, Sizing};
use tests::{Outcome, Sandbox};

enum Event {
    Request(Request, Client),
    Notice(Notice),
    WorkerEnded(Outcome),
}

struct Harness<'a> {
    sandbox: &'a Sandbox,
    sender: Sender<Event>,
    events: Receiver<Event>,
    run: Run,
    _socket: ControlSocket,
    _checkpointer: Checkpointer,
}

impl<'a> Harness<'a> {
    /// `None` if the job is complete.
    fn resume(sandbox: &'a Sandbox) -> Option<Self> {
        let config = Config {
            sizing: Sizing::choose(DEFAULT_PROTOCOL, 1, None, None).unwrap(),
            resize: false,
            segment_dir: None,
            store: store::Options { keep: 1, compress: false },
            interval: None,
            commands: vec![vec!["any".into()]],
            replica: None,
            is_started_by_ranks: false,
        };
        let checkpointer = Checkpointer::open(&sandbox.dir(), config).unwrap();
        let (sender, events) = mpsc::channel();
        let requests = sender.clone();
        let forward = move |request, client| drop(requests.send(Event::Request(request, client)));
        let socket = ControlSocket::listen(checkpointer.directory().clone(), forward).unwrap();
        let notices = sender.clone();
        let notify = move |notice| drop(notices.send(Event::Notice(notice)));
        let run = checkpointer.resume(Origin::Latest, notify).unwrap()?;
        Some(Self { sandbox, sender, events, run, _socket: socket, _checkpointer: checkpointer })
    }

    /// Runs a script as the rank's next incarnation, and returns what it printed.
    fn work(&mut self, script: &str) -> String {
        let identity = Identity {
            directory: self.sandbox.dir(),
            rank: 0,
            run: Some(self.run.number),
            incarnation: Some(self.run.ranks.begin_incarnation(0)),
        };
        let mut command = self.sandbox.command("sh");
        command.args(["-ec", script]).envs(identity.environment(1));
        let sender = self.sender.clone();
        std::thread::spawn(move || sender.send(Event::WorkerEnded(Outcome::of(&mut command))));
        loop {
            match self.events.recv().unwrap() {
                Event::WorkerEnded(outcome) => return outcome.ok(),
                Event::Request(request, client) => {
                    if let Some((Request::Status, client)) = self.run.answer(request, client) {
                        client.reply_status(&self.run.status());
                    }
                }
                Event::Notice(_) => panic!("the run has not been asked to finish"),
            }
        }
    }

    fn finish(mut self) -> u64 {
        self.run.finish();
        loop {
            if let Event::Notice(Notice::Finished(last)) = self.events.recv().unwrap() {
                self.run.close(&last);
                return last.unwrap().id;
            }
        }
    }
}

#[test]
fn a_job_is_checkpointed_and_resumed_by_the_checkpointer_alone() {
    let sandbox = Sandbox::default();
    let show = "echo $(ctl get name) $CHECKPOINTD_INCARNATION";
    let mut first = Harness::resume(&sandbox).unwrap();
    first.work("ctl put name=saved; ctl checkpoint; ctl put name=lost");
    assert_eq!(first.work(show), "lost 1\n");
    drop(first);
    sandbox.segment().remove().unwrap();

    let mut second = Harness::resume(&sandbox).unwrap();
    assert_eq!(second.work(show), "saved 1\n");
    second.work("ctl put name=last");
    second.run.ranks.mark_finished(0);
    assert_eq!(second.finish(), 2);
    assert!(!sandbox.segment().path().exists());

    assert!(Harness::resume(&sandbox).is_none());
    assert_eq!(sandbox.get(0, "name"), "last");
}
