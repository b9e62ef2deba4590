/* Turns inotify's events into news. An event only says "look at this again", so many merge into one. */
#pragma once

#include "pump/watch/tracker.h"

struct events;

struct events *events_new(struct tracker *tracker);
void events_free(struct events *events);

/* Takes in what the kernel has queued, and returns whether there was any. Needs no lock. */
bool events_gather(struct events *events);

/* Looks at all that was gathered, and tells how it is now. Takes the names lock. */
void events_report(struct events *events);
