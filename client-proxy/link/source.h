/* Where a mount's files come from: a pump that invited us, or one that we start through ssh. */
#pragma once

#include "common/tunnel/invitation.h"
#include "common/tunnel/tunnel.h"

/* What it takes to get past an ssh master connection (ControlMaster) whose link is dead. */
struct ssh_master {
	char **check;  /* a command that succeeds if a master is running */
	char **bypass; /* starts the far pump without a master, and asks for no password */
	bool suspect; /* set by a dial for the next one: the link went silent, or only `bypass` got through */
};

struct source {
	char *name; /* the same for every way to spell this source; shown to people, so with no token */
	struct invitation invitation; /* zeroed over ssh */
	char **ssh;		      /* the command that starts the far pump, or NULL */
	struct ssh_master *master;    /* NULL unless over ssh */
};

/* How to run ssh. Any member may be NULL. */
struct ssh_choices {
	const char *ssh_command;  /* shell words in place of "ssh" */
	const char *pump_command; /* far shell words in place of "stagefs-pump" */
	const char *port;
	char **options; /* "Key=value" for ssh's -o, ending in NULL */
};

/* The far shell prints this line before it starts the pump; what comes earlier is a login script's. */
#define SSH_GREETING "stagefs-pump-follows"

/* Whether `text` is an invitation, or enough of one to hold its token. Never show such a text. */
bool source_is_secret(const char *text);

/* Takes an invitation or [USER@]HOST:[FOLDER]. Returns 0, or -EINVAL with *why. */
int source_parse(const char *text, const struct ssh_choices *choices, struct source *source, char **why);
void source_clear(struct source *source);

/* One attempt to reach the pump. It stands for the tunnel, and for the ssh process behind one. */
struct dial;

/* A failure arrives as `closed`; -EKEYREJECTED and -ENOENT (no pump, or no folder) will not pass. */
struct dial *dial_start(struct loop *loop, const struct source *source, const struct identity *identity,
			const struct tunnel_events *events, void *context);
struct tunnel *dial_tunnel(struct dial *dial); /* good from `opened` on */

/* May be called from any of the events. None follows. */
void dial_free(struct dial *dial);
