/*
 * Answers ssh's prompts. ssh runs this program as its SSH_ASKPASS (cli/askpass.c), which passes each prompt
 * to the mount. The mount remembers passwords and passphrases, in locked memory, so that it can reconnect
 * without a terminal. A password that the server refuses is forgotten, and never tried again.
 */
#pragma once

#include <sys/socket.h>
#include <sys/un.h>

#include "common/base/loop.h"

/* In ssh's environment: the name of the mount's socket, and the user's own values of ssh's variables. */
#define ASKPASS_SOCKET "STAGEFS_ASKPASS_SOCKET"
#define ASKPASS_SAVED(name) "STAGEFS_SAVED_" name

enum { PROMPT_MAX = 4096, PASSWORD_MAX = 1024 };

/*
 * The helper sends one packet, "PID PROMPT", with the id of the ssh that asks: a jump host has its own. The
 * reply starts with one of these. After ASKPASS_ASK, the helper sends back what the user typed, as an
 * ASKPASS_ANSWER.
 */
enum { ASKPASS_ANSWER = 'A', ASKPASS_ASK = 'U', ASKPASS_DECLINE = 'N' };

enum prompt_kind {
	PROMPT_PASSWORD,
	PROMPT_ONCE,	   /* anything else that the server asks, such as a one-time code */
	PROMPT_PASSPHRASE, /* of a key. This and the next two never reach the server. */
	PROMPT_PIN,
	PROMPT_QUESTION, /* about a host key */
};
enum prompt_kind prompt_kind(const char *prompt);

/* Returns the length of the abstract address with that name. */
socklen_t askpass_address(const char *name, struct sockaddr_un *address);

/* What a mount remembers. */
struct passwords;
struct passwords *passwords_new(void);
void passwords_free(struct passwords *passwords);

/* Reads one line, to use as the desktop's password, but not a jump host's. Fails with *why. */
int passwords_read(struct passwords *passwords, int fd, char **why);

/* Whether ssh has prompted since the mount began. */
bool passwords_were_needed(const struct passwords *passwords);

/* Serves the prompts of one ssh. Without `may_ask`, only what is remembered is used. */
struct askpass;
struct askpass *askpass_new(struct loop *loop, struct passwords *passwords, bool may_ask);
void askpass_free(struct askpass *askpass);

/* Call once that ssh has been started with `command`. */
void askpass_set_ssh(struct askpass *askpass, pid_t ssh, char **command);

/* The environment for that ssh. The caller frees it. */
char **askpass_environment(const struct askpass *askpass);

/* If the server's last prompt got no answer, says why; otherwise NULL. */
const char *askpass_failure(const struct askpass *askpass);

/* The login was refused: forgets the passwords that it used. */
void askpass_note_refusal(struct askpass *askpass);
