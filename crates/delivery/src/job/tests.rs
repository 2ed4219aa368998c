use super::*;

const ANN: ClientKey = ClientKey(1);
const BEN: ClientKey = ClientKey(2);

fn job(kind: Kind) -> (Job, Instant) {
    let now = Instant::now();
    (Job::new(kind, now, [ANN, BEN].into()), now)
}

fn last_state(job: &mut Job) -> Option<State> {
    job.take_unrecorded().last().map(|(outcome, _)| outcome.state)
}

#[test]
fn retries_start_at_one_second_and_double_to_thirty() {
    let (mut job, mut now) = job(Kind::Raise);
    job.start(&[]);
    for seconds in [1, 2, 4, 8, 16, 30, 30] {
        job.answered(0, Route::Direct, &Ok(480), now);
        assert_eq!(job.retry(now + Duration::from_millis(seconds * 1000 - 1), &[]), [0usize; 0]);
        now += Duration::from_secs(seconds);
        assert_eq!(job.retry(now, &[]), [0]);
    }
}

#[test]
fn what_an_answer_means() {
    for (kind, route, result, state) in [
        (Kind::Raise, Route::Direct, Ok(202), State::Delivered),
        (Kind::Raise, Route::Relay, Ok(200), State::Delivered),
        (Kind::Raise, Route::Relay, Ok(202), State::HandedOver),
        (Kind::Raise, Route::Handover, Ok(200), State::HandedOver),
        (Kind::Raise, Route::Direct, Ok(403), State::Failed),
        (Kind::Raise, Route::Direct, Ok(603), State::Failed),
        (Kind::Raise, Route::Direct, Ok(503), State::Pending),
        (Kind::Raise, Route::Direct, Err(SendError::Timeout), State::Pending),
        (Kind::Area, Route::Direct, Ok(403), State::Pending),
        (Kind::Notify, Route::Direct, Ok(408), State::Failed),
    ] {
        let (mut job, now) = job(kind);
        job.start(&[]);
        job.answered(0, route, &result, now);
        assert_eq!(last_state(&mut job), Some(state), "{kind:?} {route:?} {result:?}");
        assert_eq!(job.is_finished_with(ANN), state != State::Pending);
    }
}

#[test]
fn a_cancel_is_given_up_after_ten_minutes_and_a_raise_is_not() {
    for (kind, state) in [(Kind::Cancel, State::Failed), (Kind::Raise, State::Pending)] {
        let (mut job, now) = job(kind);
        job.start(&[]);
        job.answered(0, Route::Direct, &Ok(480), now + Duration::from_secs(600));
        assert_eq!(last_state(&mut job), Some(state));
    }
}

#[test]
fn a_cancel_waits_only_for_the_blocked_recipient() {
    let (mut job, _) = job(Kind::Cancel);
    assert_eq!(job.start(&[ANN]), [1]);
    assert!(job.unblock(&[ANN]).is_empty());
    assert_eq!(job.unblock(&[]), [0]);
}

#[test]
fn a_raise_that_a_cancel_could_overtake_goes_at_once_and_again() {
    for answered_first in [true, false] {
        let (mut job, now) = job(Kind::Raise);
        assert_eq!(job.start(&[ANN]), [0, 1]);
        if answered_first {
            job.answered(0, Route::Direct, &Ok(200), now);
            assert_eq!(job.unblock(&[]), [0]);
        } else {
            assert!(job.unblock(&[]).is_empty());
            job.answered(0, Route::Direct, &Ok(200), now);
            assert_eq!(job.retry(now, &[]), [0]);
        }
        assert_eq!(last_state(&mut job), Some(State::Delivered));
        job.answered(0, Route::Direct, &Ok(200), now);
        assert_eq!(job.pending(), [BEN]);
    }
}

#[test]
fn a_superseded_notice_finishes_its_attempt_and_is_never_sent_again() {
    let (mut job, now) = job(Kind::Raise);
    job.start(&[]);
    job.answered(1, Route::Direct, &Ok(480), now);
    job.supersede(&[ANN, BEN]);
    assert_eq!(job.pending(), [ANN]);
    job.answered(0, Route::Direct, &Err(SendError::Timeout), now);
    assert!(job.pending().is_empty());
    assert!(job.retry(now + SLOWEST_RETRY, &[]).is_empty());
    assert_eq!(last_state(&mut job), Some(State::Superseded));
}

#[test]
fn a_deferred_raise_goes_after_a_second_unless_it_is_replaced() {
    let (mut job, now) = job(Kind::Raise);
    job.defer(&[ANN, BEN], now);
    assert!(job.start(&[]).is_empty());
    job.supersede(&[BEN]);
    assert_eq!(job.retry(now + FIRST_RETRY, &[]), [0]);
}

#[test]
fn an_unbound_client_is_not_tried_again() {
    let (mut job, now) = job(Kind::Raise);
    job.start(&[]);
    job.answered(0, Route::Direct, &Ok(480), now);
    assert!(job.retry(now + FIRST_RETRY, &[ANN]).is_empty());
    assert_eq!(last_state(&mut job), Some(State::Unbound));
}
