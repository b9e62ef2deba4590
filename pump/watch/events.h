/*
 * Turns inotify events into callbacks. An event only marks a name to be examined again, so many events for
 * one name merge into one callback. One thread at a time may use it.
 */
#pragma once

#include "pump/watch/tracker.h"

struct events;

struct events *events_new(struct tracker *tracker);
void events_free(struct events *events);

/* Reads the events that the kernel has queued, and returns whether there were any. Needs no lock. */
bool events_gather(struct events *events);

/* Stats everything that the gathered events name, and issues the callbacks. Takes the tracker lock. */
void events_report(struct events *events);
