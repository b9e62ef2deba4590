#include "client-proxy/cli/askpass.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/signalfd.h>
#include <termios.h>
#include <unistd.h>

#include "client-proxy/control/messages.h"
#include "client-proxy/link/passwords.h"
#include "common/base/files.h"
#include "common/base/log.h"

bool askpass_is_wanted(int argc, char **argv)
{
	return argc == 2 && g_getenv(ASKPASS_SOCKET) && !g_strcmp0(argv[0], g_getenv("SSH_ASKPASS"));
}

static int connect_to_mount(void)
{
	struct sockaddr_un address;
	socklen_t length = askpass_address(g_getenv(ASKPASS_SOCKET), &address);
	int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
	if (fd >= 0 &&
	    (connect(fd, (struct sockaddr *)&address, length) || !peer_is_user(fd, geteuid(), NULL)))
		close_fd(&fd);
	return fd;
}

/* The program that ssh itself would have asked, by the rules in ssh(1); or NULL. */
static const char *users_program(bool has_terminal)
{
	const char *program = g_getenv(ASKPASS_SAVED("SSH_ASKPASS"));
	const char *when = g_getenv(ASKPASS_SAVED("SSH_ASKPASS_REQUIRE"));
	bool has_display = g_getenv("DISPLAY") || g_getenv("WAYLAND_DISPLAY");
	if (!program || !when || !g_ascii_strcasecmp(when, "never"))
		return NULL;
	if (!g_ascii_strcasecmp(when, "force") ||
	    (has_display && (!has_terminal || !g_ascii_strcasecmp(when, "prefer"))))
		return *program ? program : "ssh-askpass";
	return NULL;
}

static bool ask_program(const char *program, const char *prompt, char *answer)
{
	g_autofree char *output = NULL;
	int status;
	if (!g_spawn_sync(NULL, (char *[]){(char *)program, (char *)prompt, NULL}, NULL, G_SPAWN_SEARCH_PATH,
			  NULL, NULL, &output, NULL, &status, NULL))
		return false;
	g_strlcpy(answer, output, PASSWORD_MAX + 1);
	sodium_memzero(output, strlen(output));
	return !status;
}

static void show(int terminal, const char *prompt)
{
	g_auto(GStrv) lines = g_strsplit(prompt, "\n", -1);
	for (char **line = lines; *line; line++) {
		g_autofree char *text = printable(g_strdelimit(*line, "\r", ' '));
		dprintf(terminal, "%s%s", text, line[1] ? "\n" : "");
	}
}

/* Gives up on Ctrl-C, or when the mount hangs up. The terminal is put right either way. */
static bool ask_terminal(int terminal, int mount, const char *prompt, char *answer)
{
	sigset_t stops;
	sigemptyset(&stops);
	sigaddset(&stops, SIGINT);
	sigaddset(&stops, SIGTERM);
	sigprocmask(SIG_BLOCK, &stops, NULL);
	auto_fd signals = signalfd(-1, &stops, SFD_CLOEXEC);
	struct termios before;
	bool hides = prompt_kind(prompt) != PROMPT_QUESTION && !tcgetattr(terminal, &before);
	if (hides) {
		struct termios quiet = before;
		quiet.c_lflag &= ~ECHO;
		tcsetattr(terminal, TCSAFLUSH, &quiet);
	}
	show(terminal, prompt);
	struct pollfd waits[] = {{terminal, POLLIN, 0}, {signals, POLLIN, 0}, {mount, POLLIN, 0}};
	size_t end = 0;
	char byte = 0;
	while (poll(waits, G_N_ELEMENTS(waits), -1) > 0 && !waits[1].revents && !waits[2].revents &&
	       read(terminal, &byte, 1) == 1 && byte != '\n' && byte != '\r')
		if (end < PASSWORD_MAX)
			answer[end++] = byte;
	signal(SIGTTOU, SIG_IGN);
	if (hides) {
		tcsetattr(terminal, TCSANOW, &before);
		dprintf(terminal, "\n");
	}
	return byte == '\n' || byte == '\r';
}

/* ssh sets SSH_ASKPASS_PROMPT for a notice, such as to touch a security key, or for a question of consent. */
static int pass_on(const char *prompt, const char *program, int terminal)
{
	if (program)
		execlp(program, program, prompt, (char *)NULL);
	if (terminal >= 0 && !g_strcmp0(g_getenv("SSH_ASKPASS_PROMPT"), "none")) {
		show(terminal, prompt);
		dprintf(terminal, "\n");
	}
	return EXIT_FAILURE;
}

int askpass_run(const char *prompt)
{
	pid_t ssh = getppid();
	auto_fd terminal = open("/dev/tty", O_RDWR | O_NOCTTY | O_CLOEXEC);
	const char *program = users_program(terminal >= 0);
	if (g_getenv("SSH_ASKPASS_PROMPT"))
		return pass_on(prompt, program, terminal);
	char reply[PASSWORD_MAX + 2] = {ASKPASS_ASK}, *answer = reply + 1;
	g_autofree char *request = g_strdup_printf("%d %s", ssh, prompt);
	auto_fd mount = connect_to_mount();
	if (mount >= 0 && (send(mount, request, MIN(strlen(request), PROMPT_MAX), MSG_NOSIGNAL) < 0 ||
			   recv(mount, reply, sizeof reply - 1, 0) <= 0))
		*reply = ASKPASS_DECLINE;
	if (*reply == ASKPASS_ASK &&
	    (program ? ask_program(program, prompt, answer)
		     : terminal >= 0 && ask_terminal(terminal, mount, prompt, answer))) {
		*reply = ASKPASS_ANSWER;
		answer[strcspn(answer, "\r\n")] = '\0';
		if (mount >= 0)
			send(mount, reply, strlen(reply), MSG_NOSIGNAL);
	}
	bool is_answered = *reply == ASKPASS_ANSWER;
	if (is_answered)
		dprintf(STDOUT_FILENO, "%s\n", answer);
	sodium_memzero(reply, sizeof reply);
	/* ssh takes a failure of its askpass for an empty password, and sends that. Servers ban for it. */
	if (!is_answered && prompt_kind(prompt) <= PROMPT_ONCE && ssh > 1 && getppid() == ssh)
		kill(ssh, SIGKILL);
	return is_answered ? EXIT_SUCCESS : EXIT_FAILURE;
}
