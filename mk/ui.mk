# The assembler embeds the page, so the compiler's list of dependencies lacks it.
$(BUILD)/obj/client-proxy/ui/server.o: $(wildcard client-proxy/ui/page.*)
