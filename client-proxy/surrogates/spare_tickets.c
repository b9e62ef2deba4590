#include "client-proxy/surrogates/spare_tickets.h"

#include <errno.h>

#include "client-proxy/metadata/successors.h"

/* What happens to a spare file, in this order. A further change restarts the wait, but never goes back to a
 * check. */
enum spare_step {
	STEP_CHECK,  /* it was staged until now: if its size is the same, see whether its content is too */
	STEP_TRIM,   /* drop the parts that cannot fit its new size; it may be cut short only for a moment */
	STEP_EXPIRE, /* drop what is still not staged again; staging.settle is added to this wait */
	STEPS
};
static const int64_t WAITS[STEPS] = {SECOND / 2, 15 * SECOND, HOUR};

#define RESTAGE_WITHIN (10 * MINUTE) /* nothing expires so soon after the link has come up */
#define RETRY_AFTER (100 * MILLISECOND)
enum { STEPS_AT_ONCE = 64, PREDECESSORS_MAX = 64 };

struct spare_tickets {
	struct pool_parts parts;
	struct tickets *tickets;
	struct spare_hooks hooks;
	int64_t up_since;
	struct timer timer;
};

static void take_steps(void *context);

static void take_steps_within(struct spare_tickets *spares, int64_t delay)
{
	timer_within(&spares->timer, spares->parts.loop, delay, take_steps, spares);
}

static void set_step(struct db *db, uint64_t ino, enum spare_step step)
{
	db_run(db, "REPLACE INTO spare_files VALUES(?, ?, ?)", "idi", ino, step, clock_wall() + WAITS[step]);
}

static void schedule(struct spare_tickets *spares, uint64_t ino, enum spare_step step)
{
	set_step(spares->parts.db, ino, step);
	take_steps_within(spares, WAITS[step]);
}

static void forget(struct db *db, uint64_t ino)
{
	db_run(db, "DELETE FROM spare_files WHERE ino = ?", "i", ino);
}

static bool has_name(struct db *db, uint64_t ino)
{
	g_autofree char *path = mirror_path(db, ino);
	return path;
}

static bool is_open(const struct spare_tickets *spares, uint64_t ino)
{
	const struct inode *inode = inodes_find(spares->parts.inodes, ino);
	return inode && inode->opens;
}

/* Whether somebody may still read a nameless file, perhaps with no source but the surrogate. */
static bool is_in_use(const struct spare_tickets *spares, uint64_t ino)
{
	return is_open(spares, ino) || mirror_is_base(spares->parts.mirror, ino);
}

bool spare_tickets_may_pass(const struct spare_tickets *spares, uint64_t ino)
{
	return !has_name(spares->parts.db, ino) && !is_in_use(spares, ino);
}

static void expire(struct spare_tickets *spares, uint64_t ino)
{
	forget(spares->parts.db, ino);
	if (spares->hooks.is_pending(spares->hooks.context, ino))
		return; /* if its job fails, it is spare again */
	tickets_drop_unconfirmed(spares->tickets, ino, 0);
	if (!tickets_coverage(spares->tickets, ino).whole || !has_name(spares->parts.db, ino))
		tickets_drop(spares->tickets, ino);
}

/* Returns false if the step has to wait. */
static bool take_step(struct spare_tickets *spares, uint64_t ino, enum spare_step step)
{
	struct attr attr;
	if (step == STEP_EXPIRE || !mirror_attr(spares->parts.db, ino, &attr)) {
		expire(spares, ino);
		return true;
	}
	if (step == STEP_CHECK && ticket_rows_have_size(spares->parts.db, ino, attr.size) &&
	    !spares->hooks.check(spares->hooks.context, ino))
		return false;
	if (step == STEP_TRIM)
		tickets_drop_unconfirmed(spares->tickets, ino, attr.size);
	set_step(spares->parts.db, ino, step + 1);
	return true;
}

/* Takes the steps of one kind that are due, or some of them. Returns how long to wait for the next. */
static int64_t take_due(struct spare_tickets *spares, enum spare_step step)
{
	struct db *db = spares->parts.db;
	int64_t settle = step == STEP_EXPIRE
				 ? MIN(settings_values(spares->parts.settings)->staging_settle, 365 * DAY)
				 : 0;
	for (unsigned count = 0; count < STEPS_AT_ONCE; count++) {
		uint64_t ino =
			db_int(db, "SELECT ino FROM spare_files WHERE step = ? ORDER BY due", "d", step);
		if (!ino)
			return INT64_MAX;
		int64_t wait =
			db_int(db, "SELECT due FROM spare_files WHERE ino = ?", "i", ino) - clock_wall();
		if (wait > WAITS[step]) /* the clock was set back */
			set_step(db, ino, step);
		else if (wait + settle > 0)
			return wait + settle;
		else if (take_step(spares, ino, step))
			spares->hooks.changed(spares->hooks.context);
		else
			return RETRY_AFTER;
	}
	return MILLISECOND;
}

static void take_steps(void *context)
{
	struct spare_tickets *spares = context;
	if (!link_is_up(spares->parts.link))
		return;
	int64_t wait = take_due(spares, STEP_CHECK), trim_wait = take_due(spares, STEP_TRIM);
	int64_t expiry_wait = spares->up_since + RESTAGE_WITHIN - clock_now();
	if (expiry_wait <= 0)
		expiry_wait = take_due(spares, STEP_EXPIRE);
	wait = MIN(wait, MIN(trim_wait, expiry_wait));
	if (wait != INT64_MAX)
		take_steps_within(spares, wait);
}

void spare_tickets_link_changed(struct spare_tickets *spares)
{
	spares->up_since = clock_now();
	take_steps_within(spares, 0);
}

void spare_tickets_keep(struct spare_tickets *spares, uint64_t ino)
{
	if (ticket_rows_exist(spares->parts.db, ino) &&
	    !db_int(spares->parts.db, "SELECT 1 FROM spare_files WHERE ino = ?", "i", ino))
		schedule(spares, ino, STEP_TRIM);
}

void spare_tickets_staged(struct spare_tickets *spares, uint64_t ino)
{
	if (ticket_rows_unconfirmed(spares->parts.db, ino))
		spare_tickets_keep(spares, ino);
	else
		forget(spares->parts.db, ino);
}

/* A plan leaves out a file that is empty, as it is for a moment while a program rewrites it. */
static bool may_be_mid_rewrite(const struct spare_tickets *spares, uint64_t ino)
{
	struct db *db = spares->parts.db;
	if (!db_int(db, "SELECT 1 FROM spare_files WHERE ino = ? AND step < ?", "id", ino, STEP_EXPIRE) ||
	    !ticket_rows_unconfirmed(db, ino))
		return false;
	g_autofree char *path = mirror_path(db, ino);
	return path && !(path_rules_match(settings_path_rules(spares->parts.settings), path) & NEVER_STAGE);
}

void spare_tickets_release(struct spare_tickets *spares, uint64_t ino)
{
	if (!ticket_rows_exist(spares->parts.db, ino) || may_be_mid_rewrite(spares, ino))
		return;
	if (has_name(spares->parts.db, ino)) {
		tickets_drop(spares->tickets, ino);
		return;
	}
	if (!is_in_use(spares, ino))
		tickets_outdate(spares->tickets, ino, 0);
	spare_tickets_keep(spares, ino);
}

static bool pass(struct spare_tickets *spares, uint64_t from, uint64_t to)
{
	struct db *db = spares->parts.db;
	if (!ticket_rows_exist(db, from) || ticket_rows_exist(db, to) ||
	    spares->hooks.is_pending(spares->hooks.context, from) ||
	    spares->hooks.is_pending(spares->hooks.context, to))
		return false;
	tickets_pass(spares->tickets, from, to);
	forget(db, from);
	schedule(spares, to, STEP_CHECK);
	return true;
}

uint64_t spare_tickets_donor(struct db *db, uint64_t ino)
{
	for (unsigned count = 0; count < PREDECESSORS_MAX && (ino = predecessor_of(db, ino)); count++)
		if (ticket_rows_exist(db, ino) && !has_name(db, ino))
			return ino;
	return 0;
}

bool spare_tickets_inherit(struct spare_tickets *spares, uint64_t ino)
{
	uint64_t donor = spare_tickets_donor(spares->parts.db, ino);
	return donor && !is_in_use(spares, donor) && pass(spares, donor, ino);
}

static bool content_changed(struct spare_tickets *spares, uint64_t ino)
{
	struct db *db = spares->parts.db;
	if (!ticket_rows_exist(db, ino))
		return false;
	bool needs_check =
		db_int(db, "SELECT 1 FROM spare_files WHERE ino = ? AND step = ?", "id", ino, STEP_CHECK) ||
		tickets_coverage(spares->tickets, ino).whole;
	tickets_outdate(spares->tickets, ino, -ESTALE);
	schedule(spares, ino, needs_check ? STEP_CHECK : STEP_TRIM);
	return true;
}

static bool node_gone(struct spare_tickets *spares, uint64_t ino, uint64_t successor)
{
	bool had_tickets = ticket_rows_exist(spares->parts.db, ino);
	if (had_tickets && !(successor && pass(spares, ino, successor))) {
		tickets_drop_everywhere(spares->tickets, ino);
		forget(spares->parts.db, ino);
	}
	return had_tickets;
}

/* This laptop's own save by rename makes no successor, so the tickets pass at once. */
static bool replaced_here(struct spare_tickets *spares, uint64_t before, uint64_t ino)
{
	return ticket_rows_exist(spares->parts.db, before) && !has_name(spares->parts.db, before) &&
	       !is_open(spares, before) && pass(spares, before, ino);
}

bool spare_tickets_follow(struct spare_tickets *spares, const struct mirror_change *change)
{
	if (change->event == MIRROR_CONTENT)
		return content_changed(spares, change->ino);
	if (change->event == MIRROR_GONE)
		return node_gone(spares, change->ino, change->successor);
	return change->event == MIRROR_ENTRY && change->own && change->before && change->ino &&
	       replaced_here(spares, change->before, change->ino);
}

void spare_tickets_follow_stored(struct db *db, const struct mirror_change *change)
{
	if ((change->event != MIRROR_CONTENT && change->event != MIRROR_GONE) ||
	    !ticket_rows_exist(db, change->ino))
		return;
	tickets_outdate_stored(db, change->ino, change->event == MIRROR_GONE);
	set_step(db, change->ino, STEP_TRIM);
}

bool spare_tickets_evict(struct spare_tickets *spares, uint64_t except)
{
	for (int step = STEPS; step-- > 0;) { /* the longest quiet first */
		uint64_t ino = db_int(spares->parts.db,
				      "SELECT ino FROM spare_files WHERE step = ? AND ino != ? ORDER BY due",
				      "di", step, except);
		if (ino) {
			expire(spares, ino);
			spares->hooks.changed(spares->hooks.context);
			return true;
		}
	}
	return false;
}

struct spare_tickets *spare_tickets_new(const struct pool_parts *parts, struct tickets *tickets,
					const struct spare_hooks *hooks)
{
	struct spare_tickets *spares = g_new(struct spare_tickets, 1);
	*spares = (struct spare_tickets){.parts = *parts, .tickets = tickets, .hooks = *hooks};
	return spares;
}

void spare_tickets_free(struct spare_tickets *spares)
{
	timer_stop(&spares->timer);
	g_free(spares);
}
