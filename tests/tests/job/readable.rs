//! What is committed can be read.

use job::{ErrorKind, Json, Result, Type, Typed, Worker};
use serde_json::{Value, json};
use tests::Sandbox;

fn under_both_engines(test: impl Fn(&mut Worker)) {
    for flags in ["", "--protocol afek --max-state 64KiB"] {
        let sandbox = Sandbox::default();
        let _daemon = sandbox.start_idle(flags);
        test(&mut sandbox.attach(0).unwrap());
    }
}

#[track_caller]
fn assert_refused(result: Result<u64>, phrase: &str) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Invalid, "{error}");
    assert!(error.to_string().contains(phrase), "{error}");
}

#[test]
fn a_patch_of_text_is_refused_exactly_if_it_leaves_no_utf8() {
    under_both_engines(|w| {
        let mut rng = fastrand::Rng::with_seed(38);
        let mut text = "aé€😀😀€éa".repeat(3);
        let source = text.clone().into_bytes();
        let mut accepted = 0;
        w.put("text", &text).unwrap();
        for _ in 0..5000 {
            let mut bytes = text.clone().into_bytes();
            let mut commit = w.begin();
            for _ in 0..rng.usize(1..3) {
                let len = rng.usize(..6);
                let piece = &source[rng.usize(..=source.len() - len)..][..len];
                let offset = rng.usize(..=bytes.len() - len);
                bytes[offset..][..len].copy_from_slice(piece);
                commit.patch("text", offset as u64, piece);
            }
            let result = commit.commit();
            if let Ok(patched) = String::from_utf8(bytes) {
                result.unwrap();
                text = patched;
                accepted += 1;
            } else {
                assert_refused(result, "UTF-8");
            }
            assert_eq!(w.get("text").unwrap().as_ref(), Some(&text));
        }
        assert!((100..4900).contains(&accepted));
    });
}

#[test]
fn only_what_a_commit_leaves_has_to_be_valid() {
    under_both_engines(|w| {
        w.begin().put("json", Json([1])).put("text", "ab").commit().unwrap();
        assert_refused(w.patch("json", 0, b"}"), "key \"json\"");
        assert_refused(w.begin().put("new", true).patch("new", 0, b"x").commit(), "not JSON");
        w.begin().patch("json", 0, b"\"").patch("json", 2, b"\"").commit().unwrap();
        assert_refused(w.patch("json", 1, b"\xff"), "UTF-8");
        w.begin().patch("text", 0, b"\xc3").patch("text", 1, b"\xa9").commit().unwrap();
        assert_eq!(w.get("json").unwrap(), Some(Json(json!("1"))));
        assert_eq!(w.get("text").unwrap(), Some("é".to_owned()));

        let mut commit = w.begin();
        commit.patch("json", 0, b"}").delete("json");
        commit.patch("text", 0, b"\xff").put("text", b"\xff");
        commit.commit().unwrap();
        assert_eq!(w.keys(), ["text"]);
    });
}

#[test]
fn bytes_must_be_what_their_type_says() {
    under_both_engines(|w| {
        for (value_type, phrase) in [(Type::Text, "UTF-8"), (Type::Json, "not JSON")] {
            let bytes = if value_type == Type::Text { b"\xff" } else { b"{" };
            assert_refused(w.put("a", Typed(&value_type, bytes)), phrase);
            assert_refused(w.put_shared("a", Typed(&value_type, bytes)), phrase);
            let fill = |room: &mut [u8]| room.copy_from_slice(bytes);
            assert_refused(w.begin().write("a", &value_type, 1, fill).commit(), phrase);
            w.begin().write("a", &value_type, 1, |room| room.fill(b'1')).commit().unwrap();
        }
        assert_eq!(w.last_commit(), 2);
    });
}

#[test]
fn an_array_must_be_one_that_numpy_can_hold() {
    under_both_engines(|w| {
        let mut put_empty = |dtype: &str, shape: &[u64]| {
            let value_type = Type::Array { dtype: dtype.into(), shape: shape.into() };
            w.put("a", Typed(&value_type, &[]))
        };
        for dtype in ["|b1", ">u2", "<f16", "<c32", "<M8", "<m8[25us]", "|S0", "<U7", "|V3"] {
            put_empty(dtype, &[0]).unwrap();
        }
        for dtype in ["|b2", "<i3", "<f1", "<c4", "<M4", "<M8[x]", "<f8[s]", "<f+8", "<U999999999"]
        {
            assert_refused(put_empty(dtype, &[0]), "not an element type");
        }
        assert_refused(put_empty("<f8", &[0, 1 << 60]), "shape");
    });
}

#[test]
fn json_is_refused_from_the_depth_at_which_it_would_not_come_back() {
    under_both_engines(|w| {
        let deepest = (0..127).fold(Value::Null, |inner, _| json!([inner]));
        w.put("a", Json(&deepest)).unwrap();
        assert_refused(w.put("a", Json(json!({ "a": deepest }))), "127 levels");
        assert_eq!(w.get("a").unwrap(), Some(Json(deepest)));
    });
}
