import threading

from stationioc.polling.lock import PATIENCE, Priority, PriorityLock
from support import until


def turns(wanted):
    """Queue a thread for each (name, priority, turns) behind a holder, and give the order in which they are served."""
    lock, order, threads = PriorityLock(), [], []

    def take(name, priority, count):
        for turn in range(count):
            assert lock.acquire(priority, 20, holding=turn > 0)
            order.append(name)
        lock.release()

    lock.acquire(Priority.SLOW, 0)
    for arguments in wanted:
        threads.append(threading.Thread(target=take, args=arguments))
        threads[-1].start()
        until(lambda: sum(map(len, lock._waiting)) == len(threads))
    lock.release()
    for thread in threads:
        thread.join()
    return "".join(order)


def test_puts_then_fast_then_slow_and_in_order_within_a_class():
    wanted = [("s", Priority.SLOW, 1), ("f", Priority.FAST, 1), ("p", Priority.PUT, 1), ("g", Priority.FAST, 1)]
    assert turns([*wanted, ("q", Priority.PUT, 1)]) == "pqfgs"


def test_no_class_starves():
    order = turns([("p", Priority.PUT, 200), ("f", Priority.FAST, 200), ("s", Priority.SLOW, 200)])
    cycle = ("p" * PATIENCE + "f") * PATIENCE + "p" * PATIENCE + "s"
    assert order.startswith(cycle * 3)


def test_a_wait_ends_and_leaves_the_lock_usable():
    lock = PriorityLock()
    assert lock.acquire(Priority.SLOW, 0)
    assert not lock.acquire(Priority.PUT, 0.01)
    lock.release()
    assert lock.acquire(Priority.FAST, 0)
