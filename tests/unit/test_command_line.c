/* Reading the command line: words, flags, mount options, and which mount is meant. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#include "client-proxy/cli/arguments.h"
#include "client-proxy/cli/mount_options.h"
#include "client-proxy/cli/target.h"

static void assert_list(const GPtrArray *list, const char *expected)
{
	g_autofree char *joined = g_strjoinv("|", (char **)list->pdata);
	assert_string_equal(joined, expected);
}

static void assert_parses(const char *line, const char *name, const char *flags, const char *operands)
{
	g_auto(GStrv) words = g_strsplit(line, " ", -1);
	struct cli_arguments arguments;
	assert_int_equal(arguments_parse(words, &arguments, NULL), 0);
	assert_string_equal(arguments.invocation.command->name, name);
	assert_list(arguments.invocation.flags, flags);
	assert_list(arguments.invocation.operands, operands);
	arguments_clear(&arguments);
}

static void flags_go_anywhere_after_the_command(G_GNUC_UNUSED void **state)
{
	assert_parses("-C /m role add x a --priority=5 -- --b", "role add", "priority|5", "x|a|--b");
	assert_parses("conflicts", "conflicts", "", "");
	assert_parses("conflicts resolve --keep both resolve", "conflicts resolve", "keep|both", "resolve");
	assert_parses("role import add -", "role import", "", "add|-");
	assert_parses("h:d /m -oro -f -o a=b", "mount", "options|ro|foreground||options|a=b", "h:d|/m");
	assert_parses("-o a=b:c -p22 -C h:d /m", "mount", "options|a=b:c|port|22|compress|", "h:d|/m");
	assert_parses("-C /a:b status", "status", "", "");
	assert_parses("umount /m", "unmount", "", "/m");
}

static void every_example_is_right(G_GNUC_UNUSED void **state)
{
	for (const struct cli_command *command = COMMANDS; command->name; command++) {
		g_auto(GStrv) pipeline = g_strsplit(command->example, " > ", 2);
		g_auto(GStrv) words = g_strsplit(pipeline[0], " ", -1);
		struct cli_arguments arguments;
		assert_int_equal(arguments_parse(words, &arguments, NULL), 0);
		assert_ptr_equal(arguments.invocation.command, command);
		arguments_clear(&arguments);
	}
}

static int parse_options(const char *list, struct mount_options *options)
{
	struct cli_arguments arguments;
	char *words[] = {"mount", "--cache", "2M", "-o", (char *)list, "h:d", "/m", NULL};
	assert_int_equal(arguments_parse(words, &arguments, NULL), 0);
	int error = mount_options_parse(&arguments.invocation, options, NULL);
	arguments_clear(&arguments);
	return error;
}

static void each_mount_option_goes_to_its_owner(G_GNUC_UNUSED void **state)
{
	struct mount_options options;
	assert_int_equal(
		parse_options("rw,predict.policies=hoard,lru,ro,,dev,suid,x-systemd.automount,_netdev,"
			      "reconnect,port=2222,IdentityFile=/a b,ProxyJump=x\\,y,uid=root,gid=7,"
			      "paths.never-stage=a\\,b,c,Discovery=off,allow_other,state=/s,surrogate=u",
			      &options),
		0);
	assert_list(options.settings,
		    "cache.size=2M|predict.policies=hoard,lru|paths.never-stage=a\\,b,c|Discovery=off");
	assert_list(options.fuse, "ro|allow_other");
	assert_list(options.ssh, "IdentityFile=\"/a b\"|ProxyJump=x,y");
	assert_list(options.surrogates, "u");
	assert_string_equal(options.port, "2222");
	assert_string_equal(options.state, "/s");
	assert_true(options.uid == 0 && options.gid == 7);
	mount_options_clear(&options);

	assert_int_equal(parse_options("paths.never-stage=*.iso,Users,debug,sync,modules,noauto,user,_netdev,"
				       "idmap=file,exclude=a,Dev,verbose,ro,dev,suid",
				       &options),
			 0);
	assert_list(options.settings, "cache.size=2M|paths.never-stage=*.iso,Users,debug,sync,modules");
	assert_list(options.exclude, "a,Dev,verbose");
	assert_list(options.fuse, "ro");
	mount_options_clear(&options);

	const char *bad[] = {"sideways", "cache.size=big", "ro=1", "uid=-1", "port=", "=", "no.such=1"};
	for (size_t i = 0; i < G_N_ELEMENTS(bad); i++) {
		assert_int_equal(parse_options(bad[i], &options), -EINVAL);
		mount_options_clear(&options);
	}
}

/* Pretends that /usr is this user's mount and that /etc is `second_owner`'s. */
static int choose(const char *folder, const char *named, uid_t second_owner, struct cli_target *target)
{
	g_autofree char *table = g_strdup_printf("1 0 0:1 / /usr rw - fuse.stagefs stagefs:/a user_id=%u\n"
						 "2 0 0:2 / /etc rw - fuse.stagefs stagefs:/b user_id=%u\n",
						 geteuid(), second_owner);
	assert_int_equal(chdir(folder), 0);
	target_clear(target);
	return target_choose(mounts_parse(table), named, target, NULL);
}

static void assert_path(const struct cli_target *target, const char *operand, const char *expected)
{
	g_autofree char *path = target_path(target, operand, NULL);
	assert_string_equal(path ? path : "(outside)", expected);
}

static void paths_start_where_the_user_means(G_GNUC_UNUSED void **state)
{
	auto_target target = {0};
	assert_int_equal(choose("/usr/bin", NULL, geteuid(), &target), 0);
	assert_path(&target, "x/", "bin/x");
	assert_path(&target, "..", "");
	assert_path(&target, "../..", "(outside)");
	assert_int_equal(choose("/usr/bin", "/usr", geteuid(), &target), 0);
	assert_path(&target, ".", "");
	assert_path(&target, "x", "x");
	assert_path(&target, "/usr/lib", "lib");
	assert_path(&target, "/etc/x", "(outside)");
	assert_int_equal(choose("/", NULL, geteuid() + 1, &target), 0);
	assert_path(&target, "usr/x", "x");
	assert_path(&target, "x", "x");
	assert_int_equal(choose("/", NULL, geteuid(), &target), -EINVAL);
	assert_int_equal(choose("/", "/dev", geteuid(), &target), -ENOENT);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(flags_go_anywhere_after_the_command),
		cmocka_unit_test(every_example_is_right),
		cmocka_unit_test(each_mount_option_goes_to_its_owner),
		cmocka_unit_test(paths_start_where_the_user_means),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
