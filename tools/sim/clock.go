package main

import "container/heap"

// micros is a simulated instant or duration, in microseconds.
type micros = float64

type event struct {
	at     micros
	serial int // keeps those of one instant in order
	happen func()
}

type agenda []event

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(e any)   { *a = append(*a, e.(event)) }

func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || (a[i].at == a[j].at && a[i].serial < a[j].serial)
}

func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}

// clock runs events in the order of their time.
type clock struct {
	now    micros
	serial int
	agenda agenda
}

func (c *clock) at(when micros, happen func()) {
	c.serial++
	heap.Push(&c.agenda, event{when, c.serial, happen})
}

// run returns the time of the last event.
func (c *clock) run() micros {
	for len(c.agenda) > 0 {
		next := heap.Pop(&c.agenda).(event)
		c.now = next.at
		next.happen()
	}
	return c.now
}

// after returns a function whose last of so many calls runs then.
func after(calls int, then func()) func() {
	return func() {
		if calls--; calls == 0 {
			then()
		}
	}
}
