//! The checker, against histories whose verdict is known and against an independent checker.

use fastrand::Rng;
use todc_utils::{Action, History, Specification, WGLChecker};
use verify::check::check;
use verify::explore::Action::{Scan, Update};
use verify::explore::{Budget, Flaw, Scenario};
use verify::history::{Call, Operation};
use verify::naive::NaiveCollect;

fn operation(process: usize, call: Call, [start, end]: [u64; 2]) -> Operation {
    Operation { process, call, start, end: Some(end), recovered: None }
}

fn update(component: usize, value: u64, time: [u64; 2]) -> Operation {
    operation(component, Call::Update { component, value }, time)
}

fn scan(view: [u64; 2], time: [u64; 2]) -> Operation {
    operation(2, Call::Scan { view: view.into() }, time)
}

fn killed(operation: Operation, recovered: Option<u64>) -> Operation {
    Operation { end: None, recovered, ..operation }
}

#[test]
fn rejects_known_bad_histories() {
    let a = |time| update(0, 1, time);
    let b = |time| update(1, 2, time);
    let bad = [
        ("from the future", vec![scan([1, 0], [1, 2]), a([3, 4])]),
        ("stale", vec![a([1, 2]), scan([0, 0], [3, 4])]),
        ("new, then old", vec![a([1, 9]), scan([1, 0], [2, 3]), scan([0, 0], [4, 5])]),
        ("a later update alone", vec![a([2, 3]), b([4, 5]), scan([0, 2], [1, 6])]),
        ("incomparable", vec![a([1, 9]), b([1, 9]), scan([1, 0], [1, 9]), scan([0, 2], [1, 9])]),
        ("never written", vec![scan([7, 0], [1, 2])]),
        ("in another component", vec![a([1, 2]), scan([1, 1], [3, 4])]),
        ("written twice", vec![a([1, 2]), a([3, 4])]),
        ("late", vec![killed(a([1, 1]), Some(2)), scan([0, 0], [3, 4]), scan([1, 0], [5, 6])]),
        ("undone", vec![killed(a([1, 1]), None), scan([1, 0], [3, 4]), scan([0, 0], [5, 6])]),
    ];
    for (name, history) in bad {
        assert!(check(&history).is_err(), "{name}");
    }
}

#[test]
fn lets_a_killed_update_happen_or_not() {
    let old = scan([0, 0], [3, 4]);
    let new = scan([1, 0], [5, 6]);
    check(&[killed(update(0, 1, [1, 1]), Some(2)), old.clone()]).unwrap();
    check(&[killed(update(0, 1, [1, 1]), Some(2)), new.clone()]).unwrap();
    check(&[killed(update(0, 1, [1, 1]), None), old, new]).unwrap();
}

/// A linearizable history: each operation takes effect at a random moment while it runs.
fn random_history(
    rng: &mut Rng,
    processes: usize,
    components: usize,
    len: usize,
) -> Vec<Operation> {
    let mut history = Vec::<Operation>::new();
    let mut state = vec![0; components];
    let mut running: Vec<Option<(usize, bool)>> = vec![None; processes];
    for time in 1.. {
        let process = rng.usize(..processes);
        match running[process] {
            None if history.len() < len => {
                let write = Call::Update { component: rng.usize(..components), value: time };
                let call = if rng.bool() { write } else { Call::Scan { view: Vec::new() } };
                running[process] = Some((history.len(), false));
                history.push(operation(process, call, [time, time]));
            }
            None if running.iter().all(Option::is_none) => break,
            None => {}
            Some((index, _)) if rng.u8(..12) == 0 => {
                history[index] = killed(history[index].clone(), rng.bool().then_some(time));
                running[process] = None;
            }
            Some((index, false)) => {
                match &mut history[index].call {
                    Call::Update { component, value } => state[*component] = *value,
                    Call::Scan { view } => view.clone_from(&state),
                }
                running[process] = Some((index, true));
            }
            Some((index, true)) => {
                history[index].end = Some(time);
                running[process] = None;
            }
        }
    }
    history
}

/// Makes a scan see another value that its component had at some time.
fn falsify(rng: &mut Rng, history: &mut [Operation], components: usize) {
    let (component, value) = match history[rng.usize(..history.len())].call {
        Call::Update { component, value } => (component, value),
        Call::Scan { .. } => (rng.usize(..components), 0),
    };
    let views = history.iter_mut().filter_map(|op| match &mut op.call {
        Call::Scan { view } if op.end.is_some() => Some(view),
        _ => None,
    });
    if let Some(view) = rng.choice(views.collect::<Vec<_>>()) {
        view[component] = value;
    }
}

struct Sequential;

impl Specification for Sequential {
    type State = [u64; 3];
    type Operation = Call;

    fn init() -> [u64; 3] {
        [0; 3]
    }

    fn apply(call: &Call, state: &[u64; 3]) -> (bool, [u64; 3]) {
        let mut next = *state;
        match *call {
            Call::Update { component, value } => next[component] = value,
            Call::Scan { ref view } => return (state.starts_with(view), next),
        }
        (true, next)
    }
}

/// `todc-utils` knows no kills, so it gets every subset of the killed updates in turn.
fn independent_verdict(history: &[Operation]) -> bool {
    let (killed, completed): (Vec<_>, Vec<_>) = history.iter().partition(|op| op.end.is_none());
    let killed: Vec<_> =
        killed.iter().filter(|op| matches!(op.call, Call::Update { .. })).collect();
    (0..1u32 << killed.len()).any(|subset| {
        let taken = killed.iter().enumerate().filter(|(bit, _)| subset >> bit & 1 == 1);
        let mut events = Vec::new();
        for (id, op) in completed.iter().chain(taken.map(|(_, op)| *op)).enumerate() {
            events.push((op.start, id, Action::Call(op.call.clone())));
            events.push((op.deadline(), id, Action::Response(op.call.clone())));
        }
        events.sort_by_key(|event| event.0);
        let actions: Vec<_> = events.into_iter().map(|(_, id, action)| (id, action)).collect();
        actions.is_empty()
            || WGLChecker::<Sequential>::is_linearizable(History::from_actions(actions))
    })
}

#[test]
fn agrees_with_an_independent_checker() {
    let mut verdicts = [0; 2];
    for seed in 0..20_000 {
        let rng = &mut Rng::with_seed(seed);
        let processes = rng.usize(2..=5);
        let components = rng.usize(1..=3);
        let len = rng.usize(3..=12);
        let mut history = random_history(rng, processes, components, len);
        for _ in 0..rng.u8(..3) {
            falsify(rng, &mut history, components);
        }
        let verdict = check(&history).is_ok();
        assert_eq!(verdict, independent_verdict(&history), "seed {seed}: {history:#?}");
        verdicts[usize::from(verdict)] += 1;
    }
    assert!(verdicts.iter().all(|&count| count > 4000), "{verdicts:?}");
}

#[test]
fn finds_one_wrong_value_in_a_long_history_and_shows_only_that() {
    let rng = &mut Rng::with_seed(1);
    let mut history = random_history(rng, 12, 4, 50_000);
    check(&history).unwrap();
    let mut late_scans = history[30_000..].iter_mut().filter_map(|op| match &mut op.call {
        Call::Scan { view } if op.end.is_some() => Some(view),
        _ => None,
    });
    let stale = late_scans.next().unwrap()[2];
    late_scans.nth(50).unwrap()[2] = stale;
    let violation = check(&history).unwrap_err();
    assert!(violation.operations().len() <= 5, "{violation}");
}

#[test]
fn explains_why_a_plain_collect_is_no_snapshot() {
    let scenario = Scenario::new(NaiveCollect, 3, &[vec![Update(0), Update(2)], vec![Scan]]);
    let failure = scenario.explore(Budget { preemptions: 1, kills: 0 }).unwrap_err();
    let Flaw::NotLinearizable(violation) = &failure.flaw else { panic!("{failure}") };
    let expected = "\
not linearizable: no order of these operations respects time and explains every scan
  process 1   |---------|  scan saw [0] = 0, [2] = 200
  process 0     |-|        update [0] = 100
  process 0         |-|    update [2] = 200";
    assert_eq!(violation.to_string(), expected);
    assert!(scenario.replay(failure.moves).is_err());
}

#[test]
fn a_history_line_has_the_documented_fields() {
    let lines = [killed(update(1, 7, [5, 5]), None), scan([0, 7], [6, 9])];
    let expected = [
        r#"{"process":1,"op":"update","component":1,"value":7,"start":5,"end":null}"#,
        r#"{"process":2,"op":"scan","view":[0,7],"start":6,"end":9}"#,
    ];
    assert_eq!(lines.map(|line| serde_json::to_string(&line).unwrap()), expected);
}
