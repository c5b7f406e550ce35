# make                          the Uno's program, as build/uno.hex
# make flash PORT=/dev/ttyACM0  put it on the board
# make emulate [SIGNAL=FILE]    run it in simavr, on a pseudo-terminal
# SETTINGS="-DNAME=VALUE ..." overrides uno/settings.h.

BUILD ?= build
PORT ?= /dev/ttyACM0
WARNINGS = -Wall -Wextra -Werror
CODEC = rtemg_codec.c rtemg_codec.h

all: $(BUILD)/uno.hex

# Always rebuilt: it takes a moment, and a stale limit or current step would be dangerous.
$(BUILD)/uno.elf: $(wildcard uno/*) $(CODEC) FORCE | $(BUILD)
	avr-gcc -mmcu=atmega328p -DF_CPU=16000000UL -std=gnu99 -O2 -flto $(WARNINGS) $(SETTINGS) -I. \
		-o $@ $(filter %.c,$^)

$(BUILD)/uno.hex: $(BUILD)/uno.elf
	avr-objcopy -O ihex -R .eeprom $< $@
	avr-size $<

$(BUILD)/emulate: test/emulate.c | $(BUILD)
	$(CC) -O2 $(WARNINGS) -Wno-unused-parameter $(CFLAGS) -o $@ $< -lsimavr

$(BUILD)/codec_check: test/codec_check.c $(CODEC) | $(BUILD)
	$(CC) -std=c99 -pedantic -O2 $(WARNINGS) -Wconversion $(CFLAGS) -I. -o $@ $(filter %.c,$^)

$(BUILD):
	mkdir -p $@

flash: $(BUILD)/uno.hex
	avrdude -p atmega328p -c arduino -P $(PORT) -b 115200 -U flash:w:$<:i

emulate: $(BUILD)/emulate $(BUILD)/uno.elf
	@$^ $(SIGNAL)

.PHONY: all flash emulate FORCE
