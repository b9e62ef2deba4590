/*
 * A list of callbacks, each with a context, that are called in the order in which they were added.
 *
 * A list is embedded in its owner, starts zeroed, and belongs to one thread. A callback may add or remove
 * any observer: one that is removed is not called again, and one that is added is called in the same pass.
 * It must not free the list.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* The owner of a list casts its own function type to this, and back before the call. */
typedef void (*observer_fn)(void);

struct observers {
	GArray *all;
	guint64 added;
};

struct observer {
	observer_fn call;
	void *context;
	guint64 serial; /* rises along the list */
	unsigned next;	/* during a pass: the index after this one, unless some have been removed since */
};

void observers_add(struct observers *list, observer_fn call, void *context);
void observers_remove(struct observers *list, const void *context); /* all that have this context */
void observers_clear(struct observers *list);			    /* frees the list's memory */

/* Loops over the list: OBSERVERS_EACH(each, &list) ((my_fn)each.call)(each.context, ...). It may be left. */
#define OBSERVERS_EACH(each, list) for (struct observer each = {0}; observers_next(list, &(each));)
bool observers_next(const struct observers *list, struct observer *each);

/* These are for callbacks that take only their context. The second empties the list before the first call. */
void observers_notify(const struct observers *list);
void observers_notify_once(struct observers *list);
