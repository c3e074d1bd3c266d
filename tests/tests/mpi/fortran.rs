//! The Fortran module, and its example.

use nix::sys::signal::Signal::SIGKILL;
use serde_json::json;
use tests::{Outcome, Sandbox, signal, workspace};

use crate::solver::{Launcher, Solver, built, under_each_launcher};

under_each_launcher!(the_example_survives_a_kill_and_a_resize);

fn the_example_survives_a_kill_and_a_resize(launcher: Launcher) {
    let solver = Solver::new(launcher, "rod");
    let launch = solver.start(4);
    let line = solver.expect_attempt(&launch, 0, 0);
    signal(solver.rank_pids()[1], SIGKILL);
    launch.wait();
    let line = solver.finish(4, line);
    solver.sandbox.write("job.toml", "resize = true");
    solver.finish(3, line);
}

/// Compiles to `./program`, with the installed module.
fn compile(sandbox: &Sandbox, source: &str) -> Outcome {
    sandbox.write("program.f90", source);
    let script = "gfortran -O3 -std=f2018 program.f90 -o program \
                  $(pkg-config --cflags --libs checkpointd-fortran) -Wl,-rpath,$LIBDIR";
    let mut shell = sandbox.command("sh");
    shell.env("LIBDIR", built("prefix/lib")).env("PKG_CONFIG_PATH", built("prefix/lib/pkgconfig"));
    Outcome::of(shell.args(["-c", script]))
}

#[test]
#[ignore = "needs gfortran: run .ci/mpi"]
fn every_kind_comes_back_and_is_shown_the_right_way_round() {
    let sandbox = Sandbox::default();
    let source = std::fs::read_to_string(workspace().join("bindings/fortran/tests/api.f90"));
    compile(&sandbox, &source.unwrap()).ok();
    sandbox.shell("echo saved >restart.dat && ./program && rm restart.dat").ok();
    assert_eq!(sandbox.shell("./program && cat restart.dat").ok(), "restored\nsaved\n");
    sandbox.shell("./program without-status").expect(1, &["checkpointd: the step is -1"]);

    let shown: serde_json::Value =
        serde_json::from_str(&sandbox.ctl(&["--json", "get", "matrix", "--rank", "0"]).ok())
            .unwrap();
    assert_eq!(shown["value"], json!([[11, 12, 13], [21, 22, 23]]), "{shown}");
    sandbox.ctl(&["export", "out"]).ok();
    let script = "import numpy; print(numpy.load('out/rank-0/matrix.npy').tolist())";
    let loaded = Outcome::of(sandbox.command("/usr/bin/python3").args(["-c", script])).ok();
    assert_eq!(loaded, "[[11, 12, 13], [21, 22, 23]]\n");
}

#[test]
#[ignore = "needs gfortran: run .ci/mpi"]
fn what_may_be_a_temporary_does_not_compile() {
    let sandbox = Sandbox::default();
    let protect = |argument: &str| {
        let source = format!(
            "use checkpointd
             type(checkpointd_worker) :: w
             real, target :: a(4)
             real :: no_target(4)
             call checkpointd_protect(w, 'a', {argument})
             end"
        );
        compile(&sandbox, &source)
    };
    protect("a(2:3)").ok();
    for argument in ["a + 1", "(a)", "a([1, 3])", "[1.0, 2.0]", "no_target"] {
        protect(argument).expect(1, &["Error: "]);
    }
}
