/*
 * The SOURCE of `stagefs mount`, and how to connect to it. It is either an invitation from a pump that
 * listens on TCP, or [USER@]HOST:FOLDER, for which we start a pump through ssh.
 */
#pragma once

#include "common/tunnel/invitation.h"
#include "common/tunnel/tunnel.h"

/* Commands for bypassing an ssh master connection (ControlMaster) whose link is dead. */
struct ssh_master {
	char **check;  /* a command that succeeds if a master is running */
	char **bypass; /* starts the remote pump without a master, and asks for no password */
	/* The last dial timed out or needed `bypass`, so the next one checks the master at once. */
	bool suspect;
};

/* What one ssh login leaves for the next. */
struct ssh_login {
	bool verbose, no_pump_copy; /* as in ssh_choices */
	struct passwords *passwords;
	char *export_paths; /* the folder's absolute paths on the desktop, a line each; or NULL */
	bool has_copied;    /* a copy of the pump has been started */
	bool has_warned;    /* that an old pump is being used */
	char *copy_failure; /* why the last copy that was sent could not be used, or NULL */
	int64_t copy_failed_at;
};

struct source {
	char *name; /* canonical, so equal sources have equal names; has no token, so it may be shown */
	struct invitation invitation; /* zeroed over ssh */
	char **ssh;		      /* the command that starts the remote pump, or NULL */
	struct ssh_master *master;    /* NULL unless over ssh */
	struct ssh_login *login;      /* likewise */
	bool asks_exclusions;	      /* the command has --exclude, so the pump must report some */
};

/* How to run ssh. Any member may be NULL. */
struct ssh_choices {
	const char *ssh_command;  /* shell words in place of "ssh" */
	const char *pump_command; /* remote shell words in place of "stagefs-pump" */
	const char *port;
	char **options;		 /* "Key=value" for ssh's -o, ending in NULL */
	const char *config_file; /* for ssh's -F */
	const char *pump_dir; /* where on the desktop a copy of the pump goes, in place of its cache folder */
	bool no_pump_copy;
	bool verbose;	  /* log what ssh says */
	bool needs_paths; /* learn `export_paths` even with a `pump_command` */
	char **exclude;	  /* values for the pump's --exclude, ending in NULL */
};

/* Whether `text` is an invitation, or enough of one to hold its token. Never show such a text. */
bool source_is_secret(const char *text);

/* Takes an invitation or [USER@]HOST:[FOLDER]. Returns 0, or -EINVAL with *why. */
int source_parse(const char *text, const struct ssh_choices *choices, struct source *source, char **why);
void source_clear(struct source *source);

/* One attempt to connect to the pump (dial.c). It owns the tunnel, and the ssh process if there is one. */
struct dial;

/*
 * Does not block. A failure is reported through `closed`. Retrying will not cure -EKEYREJECTED, or
 * -ENOENT (no pump, or no such folder).
 */
struct dial *dial_start(struct loop *loop, const struct source *source, const struct identity *identity,
			const struct tunnel_events *events, void *context);

/* The same, but ssh makes a TCP connection of its own, and fails rather than ask for a password. */
struct dial *dial_start_extra(struct loop *loop, const struct source *source, const struct identity *identity,
			      const struct tunnel_events *events, void *context);
struct tunnel *dial_tunnel(struct dial *dial); /* good from `opened` on */

/* May be called from any of the events. None follows. */
void dial_free(struct dial *dial);
