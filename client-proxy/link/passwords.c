#include "client-proxy/link/passwords.h"

#include <errno.h>
#include <fcntl.h>
#include <sodium.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/control/messages.h"
#include "common/base/files.h"
#include "common/base/log.h"

#define ANY_PASSWORD "" /* the key of the one from passwords_read */

enum { REMEMBERED_MAX = 16 };

struct passwords {
	GHashTable *by_prompt; /* of replies, from sodium_malloc */
	bool were_needed, were_given;
};

struct askpass {
	struct loop *loop;
	struct passwords *passwords;
	bool may_ask, had_terminal;
	char name[48];
	int listener, helper;
	struct watch listener_watch, helper_watch;
	char *request;	  /* "PID PROMPT", while the user is being asked */
	GHashTable *used; /* for each request that has been answered, the key of its answer */
	bool is_unanswered, was_refused, was_for_jump_host;
	pid_t ssh;
	char *remote_command;
};

enum prompt_kind prompt_kind(const char *prompt)
{
	/* ssh starts the server's own prompts with "(user@host)", so the server cannot imitate these. */
	if (g_str_has_prefix(prompt, "Enter passphrase for "))
		return PROMPT_PASSPHRASE;
	if (g_str_has_prefix(prompt, "Enter PIN for "))
		return PROMPT_PIN;
	if (*prompt != '(' && (strstr(prompt, "(yes/no") || g_str_has_prefix(prompt, "Please type 'yes'")))
		return PROMPT_QUESTION;
	bool is_lasting = !strcasestr(prompt, "one-time") && !strcasestr(prompt, "new password");
	return is_lasting && strcasestr(prompt, "password") ? PROMPT_PASSWORD : PROMPT_ONCE;
}

socklen_t askpass_address(const char *name, struct sockaddr_un *address)
{
	*address = (struct sockaddr_un){.sun_family = AF_UNIX};
	g_strlcpy(address->sun_path + 1, name, sizeof address->sun_path - 1);
	return offsetof(struct sockaddr_un, sun_path) + 1 + strlen(address->sun_path + 1);
}

struct passwords *passwords_new(void)
{
	struct passwords *passwords = g_new0(struct passwords, 1);
	passwords->by_prompt = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, sodium_free);
	return passwords;
}

void passwords_free(struct passwords *passwords)
{
	g_hash_table_unref(passwords->by_prompt);
	g_free(passwords);
}

/* `reply` starts with ASKPASS_ANSWER. */
static void remember(struct passwords *passwords, const char *key, const char *reply)
{
	size_t size = strlen(reply) + 1;
	bool has_room = g_hash_table_size(passwords->by_prompt) < REMEMBERED_MAX;
	char *copy = has_room && sodium_init() >= 0 ? sodium_malloc(size) : NULL;
	if (copy)
		g_hash_table_insert(passwords->by_prompt, g_strdup(key), memcpy(copy, reply, size));
}

int passwords_read(struct passwords *passwords, int fd, char **why)
{
	char reply[PASSWORD_MAX + 2] = {ASKPASS_ANSWER};
	size_t end = 1;
	while (end < sizeof reply && read(fd, reply + end, 1) == 1 && reply[end] && reply[end] != '\n')
		end++;
	int error = 0;
	if (end == sizeof reply) {
		error = fail(why, -EINVAL, "the password on standard input is longer than %d bytes",
			     PASSWORD_MAX);
	} else {
		reply[end - (reply[end - 1] == '\r')] = '\0';
		if (reply[1])
			remember(passwords, ANY_PASSWORD, reply);
		else
			error = fail(why, -EINVAL, "password_stdin found no password on standard input");
	}
	passwords->were_given = true;
	sodium_memzero(reply, sizeof reply);
	return error;
}

bool passwords_were_needed(const struct passwords *passwords)
{
	return passwords->were_needed;
}

static bool has_terminal(void)
{
	auto_fd terminal = open("/dev/tty", O_RDONLY | O_NOCTTY | O_CLOEXEC);
	return terminal >= 0;
}

static void hang_up(struct askpass *askpass)
{
	watch_stop(&askpass->helper_watch);
	close_fd(&askpass->helper);
	g_clear_pointer(&askpass->request, g_free);
}

static const char *prompt_of(const char *request)
{
	const char *space = strchr(request, ' ');
	return space ? space + 1 : "";
}

/*
 * Whether the request is from the ssh that logs in to the desktop, and not from a jump host's. If ssh_command
 * is a wrapper, that ssh is not our child, but it has our remote command as its last argument.
 */
static bool is_for_desktop(const struct askpass *askpass, const char *request)
{
	pid_t asker = (pid_t)g_ascii_strtoll(request, NULL, 10);
	if (asker == askpass->ssh)
		return true;
	g_autofree char *path = g_strdup_printf("/proc/%d/cmdline", asker), *words = NULL;
	size_t size, wanted = strlen(askpass->remote_command) + 1;
	return g_file_get_contents(path, &words, &size, NULL) && size > wanted &&
	       !memcmp(words + size - wanted, askpass->remote_command, wanted);
}

static void take_request(struct askpass *askpass, const char *request)
{
	const char *prompt = prompt_of(request);
	struct passwords *passwords = askpass->passwords;
	enum prompt_kind kind = prompt_kind(prompt);
	bool may_be_given = passwords->were_given && kind == PROMPT_PASSWORD;
	bool is_given = may_be_given && is_for_desktop(askpass, request);
	askpass->was_for_jump_host = may_be_given && !is_given;
	const char *key = is_given ? ANY_PASSWORD : prompt;
	passwords->were_needed = true;
	/* ssh asks again only if the answer was wrong. */
	if (g_hash_table_contains(askpass->used, request)) {
		g_hash_table_remove(passwords->by_prompt, key);
		askpass->was_refused |= kind == PROMPT_PASSWORD;
	}
	const char *reply = *prompt ? g_hash_table_lookup(passwords->by_prompt, key) : NULL;
	askpass->is_unanswered = !reply && kind <= PROMPT_ONCE;
	/* Once the mount is in the background, the terminal that ssh still has is the shell's. */
	bool may_ask = askpass->may_ask && !is_given && askpass->had_terminal == has_terminal();
	if (reply)
		g_hash_table_insert(askpass->used, g_strdup(request), g_strdup(key));
	else if (may_ask)
		askpass->request = g_strdup(request);
	char verdict = may_ask ? ASKPASS_ASK : ASKPASS_DECLINE;
	send(askpass->helper, reply ? reply : &verdict, reply ? strlen(reply) : 1, MSG_NOSIGNAL);
}

static void take_answer(struct askpass *askpass, const char *reply)
{
	const char *prompt = prompt_of(askpass->request);
	enum prompt_kind kind = prompt_kind(prompt);
	askpass->is_unanswered = false;
	if (reply[1] && (kind == PROMPT_PASSWORD || kind == PROMPT_PASSPHRASE)) {
		remember(askpass->passwords, prompt, reply);
		g_hash_table_insert(askpass->used, g_strdup(askpass->request), g_strdup(prompt));
	}
	hang_up(askpass);
}

static void on_helper(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct askpass *askpass = context;
	char packet[PROMPT_MAX + 1] = "";
	ssize_t got = recv(askpass->helper, packet, PROMPT_MAX, MSG_DONTWAIT);
	if (got > 0 && askpass->request)
		take_answer(askpass, packet);
	else if (got > 0)
		take_request(askpass, packet);
	else if (!got || errno != EAGAIN)
		hang_up(askpass);
	sodium_memzero(packet, sizeof packet);
}

static void on_listener(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct askpass *askpass = context;
	int helper = accept4(askpass->listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
	if (helper < 0 || !peer_is_user(helper, geteuid(), NULL)) {
		close_fd(&helper);
		return;
	}
	if (askpass->request)
		on_helper(askpass, 0);
	hang_up(askpass);
	askpass->helper = helper;
	watch_start(&askpass->helper_watch, askpass->loop, helper, EPOLLIN, on_helper, askpass);
}

struct askpass *askpass_new(struct loop *loop, struct passwords *passwords, bool may_ask)
{
	struct askpass *askpass = g_new(struct askpass, 1);
	*askpass = (struct askpass){
		.loop = loop,
		.passwords = passwords,
		.may_ask = may_ask,
		.had_terminal = has_terminal(),
		.listener = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0),
		.helper = -1,
		.used = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free),
	};
	g_snprintf(askpass->name, sizeof askpass->name, "stagefs-askpass-%08x%08x", g_random_int(),
		   g_random_int());
	struct sockaddr_un address;
	socklen_t length = askpass_address(askpass->name, &address);
	/* A helper that finds no socket asks the user, and nothing is remembered. */
	if (askpass->listener >= 0 && !bind(askpass->listener, (struct sockaddr *)&address, length) &&
	    !listen(askpass->listener, SOMAXCONN))
		watch_start(&askpass->listener_watch, loop, askpass->listener, EPOLLIN, on_listener, askpass);
	return askpass;
}

void askpass_set_ssh(struct askpass *askpass, pid_t ssh, char **command)
{
	askpass->ssh = ssh;
	g_free(askpass->remote_command);
	askpass->remote_command = g_strdup(command[g_strv_length(command) - 1]);
}

void askpass_free(struct askpass *askpass)
{
	g_free(askpass->remote_command);
	hang_up(askpass);
	watch_stop(&askpass->listener_watch);
	close_fd(&askpass->listener);
	g_hash_table_unref(askpass->used);
	g_free(askpass);
}

static char ** override(char **environment, const char *name, const char *saved, const char *value)
{
	const char *old = g_getenv(name);
	environment = g_environ_setenv(environment, saved, old ? old : "", TRUE);
	return g_environ_setenv(environment, name, value, TRUE);
}

char **askpass_environment(const struct askpass *askpass)
{
	/* This path leads to the running program even after an upgrade has replaced its file. */
	g_autofree char *pid = g_file_read_link("/proc/self", NULL);
	g_autofree char *program = g_build_filename("/proc", pid, "exe", NULL);
	char **environment = g_environ_setenv(g_get_environ(), ASKPASS_SOCKET, askpass->name, TRUE);
	environment = override(environment, "SSH_ASKPASS", ASKPASS_SAVED("SSH_ASKPASS"), program);
	return override(environment, "SSH_ASKPASS_REQUIRE", ASKPASS_SAVED("SSH_ASKPASS_REQUIRE"), "force");
}

const char *askpass_failure(const struct askpass *askpass)
{
	if (!askpass->is_unanswered)
		return NULL;
	if (askpass->was_for_jump_host && !askpass->was_refused)
		return "a jump host wants a password, and password_stdin is only for the desktop; "
		       "set up a key for the jump host with ssh-copy-id";
	return askpass->was_refused
		       ? "the password was refused; mount again with the right one"
		       : "it wants a password, and there is nobody to ask; mount from a terminal, "
			 "or set up a key with ssh-copy-id";
}

void askpass_note_refusal(struct askpass *askpass)
{
	GHashTableIter each;
	const char *key;
	for (g_hash_table_iter_init(&each, askpass->used);
	     g_hash_table_iter_next(&each, NULL, (void **)&key);)
		if (prompt_kind(key) != PROMPT_PASSPHRASE)
			g_hash_table_remove(askpass->passwords->by_prompt, key);
}
