/* Runs the compiled firmware in simavr, in real time, with its UART on a pseudo-terminal.
 *
 *     emulate FIRMWARE.elf [SIGNAL]
 *
 * SIGNAL holds a native-endian uint16 for each sample, played in a loop: the voltage on A0 in mV, with
 * bit 15 as the level of the sync input. Without it, A0 rests at 2.5 V.
 *
 * The first line of output is the port. As on an Uno, the program starts once that is opened. Further
 * lines begin with the chip's time in microseconds:
 *     T trigger WIDTH_US LEVEL    a pulse that began at T, and the amplitude output then (0 to 255)
 *     T outputs LEVEL FATIGUE LED the two PWM outputs and the LED, when one has changed
 * Letters on standard input: `e` opens the emergency switch, `c` closes it, `h` hangs the main loop.
 * The end of standard input ends the emulation.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

#include <simavr/avr_adc.h>
#include <simavr/avr_extint.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

enum { CYCLES_PER_US = 16, SUPPLY_MV = 5000, SYNC_BIT = 0x8000 };
/* The host is served this often, which is also the time that 50 bytes take on the wire. */
enum { SLICE_US = 500, SLICE_BYTES = 50 };
/* pyserial empties its input just after opening, so the start waits this long, or for its first byte. */
enum { BOOT_MS = 500 };
enum { PORTB_AT = 0x25, OCR2A_AT = 0xB3, OCR2B_AT = 0xB4, LED_BIT = 5 };

static avr_t *avr;
static int terminal;
static uint16_t rest = SUPPLY_MV / 2, *signal_words = &rest;
static size_t signal_length = 1;
static uint8_t outgoing[4 * SLICE_BYTES];
static size_t outgoing_bytes;
static bool uart_is_full, emergency, hang;

static void fail(const char *what) {
    perror(what);
    exit(1);
}

static avr_irq_t *pin(char port, int bit) { return avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ(port), bit); }
static avr_irq_t *uart(int which) { return avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), which); }
static avr_irq_t *adc(int which) { return avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, which); }
static double chip_us(void) { return (double)avr->cycle / CYCLES_PER_US; }

static double host_us(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e6 + now.tv_nsec / 1e3;
}

static short wait_for(int file, short events, int timeout_ms) {
    struct pollfd request = {file, events, 0};
    return poll(&request, 1, timeout_ms) > 0 ? request.revents : 0;
}

static void on_conversion(avr_irq_t *irq, uint32_t value, void *unused) {
    static size_t sample;
    avr_raise_irq(adc(ADC_IRQ_ADC0), signal_words[sample++ % signal_length] & ~SYNC_BIT);
    /* An edge comes in the interval before the first sample that it affects. */
    avr_raise_irq(pin('D', 2), (signal_words[sample % signal_length] & SYNC_BIT) != 0);
}

static void on_trigger(avr_irq_t *irq, uint32_t high, void *unused) {
    static double rose_us;
    static int level;
    if (high) {
        rose_us = chip_us();
        level = avr->data[OCR2A_AT];
    } else if (rose_us) {
        printf("%.1f trigger %.1f %d\n", rose_us, chip_us() - rose_us, level);
        rose_us = 0;
    }
}

static void on_byte(avr_irq_t *irq, uint32_t byte, void *unused) {
    if (outgoing_bytes < sizeof outgoing) outgoing[outgoing_bytes++] = (uint8_t)byte;
}

static void on_flow(avr_irq_t *irq, uint32_t value, void *full) { uart_is_full = full != NULL; }

/* Pacing is done for each slice instead. */
static void no_sleep(avr_t *unused, avr_cycle_count_t cycles) {}

static void log_errors(avr_t *unused, const int level, const char *format, va_list arguments) {
    if (level == LOG_ERROR) vfprintf(stderr, format, arguments);
}

static void read_letters(void) {
    char letter;
    while (wait_for(STDIN_FILENO, POLLIN, 0)) {
        if (read(STDIN_FILENO, &letter, 1) != 1) exit(0);
        if (letter == 'e' || letter == 'c') emergency = letter == 'e';
        if (letter == 'h') hang = true;
    }
}

static void exchange_bytes(void) {
    /* A reader that lags holds the chip up, so a busy test machine loses nothing. With none, bytes are lost. */
    for (size_t done = 0; done < outgoing_bytes; read_letters()) {
        if (wait_for(terminal, POLLOUT, 100) & POLLHUP) break;
        const ssize_t count = write(terminal, outgoing + done, outgoing_bytes - done);
        if (count > 0) done += (size_t)count;
    }
    outgoing_bytes = 0;
    uint8_t byte;
    for (int i = 0; i < SLICE_BYTES && !uart_is_full && read(terminal, &byte, 1) == 1; i++)
        avr_raise_irq(uart(UART_IRQ_INPUT), byte);
}

static void show_outputs(void) {
    static uint8_t shown[3];
    const uint8_t now[3] = {avr->data[OCR2A_AT], avr->data[OCR2B_AT], avr->data[PORTB_AT] >> LED_BIT & 1};
    if (memcmp(now, shown, sizeof now)) printf("%.1f outputs %d %d %d\n", chip_us(), now[0], now[1], now[2]);
    memcpy(shown, now, sizeof now);
}

static void drive_emergency_switch(void) {
    /* As an external level too, or simavr would let the pull-up win at each write to the port. */
    avr_ioport_external_t level = {.name = 'D', .mask = 1 << 4, .value = emergency << 4};
    avr_ioctl(avr, AVR_IOCTL_IOPORT_SET_EXTERNAL('D'), &level);
    avr_raise_irq(pin('D', 4), emergency);
}

static void run_slice(void) {
    const avr_cycle_count_t end = avr->cycle + SLICE_US * CYCLES_PER_US;
    while (avr->cycle < end) {
        const int state = avr_run(avr);
        if (state == cpu_Done || state == cpu_Crashed) {
            fputs("the firmware crashed\n", stderr);
            exit(1);
        }
        /* Outside any interrupt, jump to an endless loop in the last word of flash. */
        if (hang && state == cpu_Running && avr->sreg[S_I] && !avr->interrupts.running_ptr) {
            avr->pc = avr->flashend - 1;
            memcpy(avr->flash + avr->pc, "\xFF\xCF", 2);
            hang = false;
        }
    }
}

static void load_signal(const char *path) {
    FILE *file = fopen(path, "rb");
    if (!file || fseek(file, 0, SEEK_END)) fail(path);
    signal_length = (size_t)ftell(file) / sizeof *signal_words;
    signal_words = calloc(signal_length + 1, sizeof *signal_words);
    rewind(file);
    if (!signal_length || !signal_words || !fread(signal_words, sizeof *signal_words, signal_length, file)) {
        fprintf(stderr, "%s holds no samples\n", path);
        exit(1);
    }
    fclose(file);
}

static void build_board(const char *path) {
    static elf_firmware_t firmware;
    avr_global_logger_set(log_errors);
    if (elf_read_firmware(path, &firmware)) fail(path);
    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    avr_load_firmware(avr, &firmware);
    avr->frequency = CYCLES_PER_US * 1000000;
    avr->vcc = avr->avcc = avr->aref = SUPPLY_MV;
    avr->sleep = no_sleep;
    /* Or simavr polls a low interrupt pin in every cycle, which takes most of its time. */
    avr_extint_set_strict_lvl_trig(avr, 0, 0);
    avr_extint_set_strict_lvl_trig(avr, 1, 0);
    uint32_t no_console = 0;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_console);
    avr_irq_register_notify(adc(ADC_IRQ_OUT_TRIGGER), on_conversion, NULL);
    avr_irq_register_notify(pin('B', 0), on_trigger, NULL);
    avr_irq_register_notify(uart(UART_IRQ_OUTPUT), on_byte, NULL);
    avr_irq_register_notify(uart(UART_IRQ_OUT_XON), on_flow, NULL);
    avr_irq_register_notify(uart(UART_IRQ_OUT_XOFF), on_flow, &uart_is_full);
}

static void open_terminal(void) {
    struct termios settings;
    terminal = posix_openpt(O_RDWR | O_NOCTTY | O_NONBLOCK);
    if (terminal < 0 || grantpt(terminal) || unlockpt(terminal)) fail("pseudo-terminal");
    /* Having been opened and closed once, the port signals a hang-up until a reader opens it. */
    const int port = open(ptsname(terminal), O_RDWR | O_NOCTTY);
    if (port < 0 || tcgetattr(port, &settings)) fail(ptsname(terminal));
    cfmakeraw(&settings);
    tcsetattr(port, TCSANOW, &settings);
    close(port);
    puts(ptsname(terminal));
    while (wait_for(terminal, POLLIN, 0) & POLLHUP) {
        wait_for(STDIN_FILENO, POLLIN, 5);
        read_letters();
    }
    wait_for(terminal, POLLIN, BOOT_MS);
}

int main(int argc, char **argv) {
    if (argc < 2 || argc > 3) {
        fputs("usage: emulate FIRMWARE.elf [SIGNAL]\n", stderr);
        return 2;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    if (argc == 3) load_signal(argv[2]);
    build_board(argv[1]);
    open_terminal();
    for (double due_us = host_us();; due_us += SLICE_US) {
        const double ahead_us = due_us - host_us();
        if (ahead_us > 0) usleep((useconds_t)ahead_us);
        read_letters();
        drive_emergency_switch();
        const double before_us = chip_us();
        run_slice();
        /* A slice that ends asleep runs on to the next interrupt. */
        due_us += chip_us() - before_us - SLICE_US;
        exchange_bytes();
        show_outputs();
    }
}
