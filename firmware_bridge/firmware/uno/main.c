/* An Arduino Uno (ATmega328P, 16 MHz) as an EMG sampler and trigger box. docs/firmware.md has the wiring.
 *
 * All that is timed or keeps a person safe happens in the 10 kHz tick. The main loop only talks to the host.
 */
#include <avr/eeprom.h>
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>
#include <avr/wdt.h>
#include <stddef.h>
#include <util/atomic.h>

#include "rtemg_codec.h"
#include "settings.h"
#include "stimulator.h"

#define EMERGENCY_IN _BV(PD4) /* D4: to ground through a normally closed switch */
#define FATIGUE_OUT _BV(PD3)  /* D3, OC2B */
#define TRIGGER_OUT _BV(PB0)  /* D8 */
#define CURRENT_OUT _BV(PB3)  /* D11, OC2A */
#define FEEDBACK_LED _BV(PB5) /* D13 */

#define BAUD 1000000UL
/* One frame a millisecond. The ring rides out a Description, a Status and a burst of commands. */
#define FRAME_SAMPLES 10
#define RING_SAMPLES 128
/* Edges this soon after a stimulus belong to it: a bounce, or the stimulator's echo of our trigger. */
#define SAME_STIMULUS_TICKS (2 * TICKS_PER_MS)
#define SYNC_SLOTS 8
/* Other interrupts can delay the end of a pulse by up to this much, and it must never be too wide. */
#define END_EARLY_US 16
/* Feedback whose stimulus is older than this is stale. */
#define FEEDBACK_LIFE_MS 500
/* A frame that pauses this long was cut off. USB pauses for a few milliseconds at most. */
#define HALF_FRAME_TICKS (50 * TICKS_PER_MS)
#define BOOT_COUNT_IN_EEPROM ((uint8_t *)0)

typedef struct {
    uint32_t counter;
    uint8_t level; /* 0 for an edge on the sync input, whose dose is unknown */
    uint16_t width_us;
} sync_t;

/* Shared with the interrupts. The main loop reaches what is not volatile only with interrupts off. */
static uint32_t started; /* conversions so far, and so the counter of the next sample */
static stimulator_t stimulator;
static sync_t syncs[SYNC_SLOTS];
static uint8_t same_stimulus_ticks;
static volatile uint8_t syncs_in, received_in, received[256];
static volatile int16_t ring[RING_SAMPLES];

static uint32_t sent, feedback_stale_at;
static uint8_t syncs_out, received_out;
static rtemg_receiver receiver;

static void put(uint8_t byte) {
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = byte;
}

static const rtemg_channel channel = {"EMG", MV_PER_COUNT, 512};
static const rtemg_description description = {"rtemg Uno", SAMPLE_RATE_HZ, RTEMG_INT16, 1, &channel};
static rtemg_sender sender = {.put = put, .description = &description};

/* ---- Interrupts ---- */

/* Inlined, because a call would make each tick save every register. */
static inline __attribute__((always_inline)) void stamp(uint8_t level, uint16_t width_us) {
    syncs[syncs_in % SYNC_SLOTS] = (sync_t){started, level, width_us};
    syncs_in++;
    same_stimulus_ticks = SAME_STIMULUS_TICKS;
}

ISR(TIMER0_COMPA_vect, __attribute__((flatten))) {
    /* First, so that the moment of sampling depends on nothing below. */
    const int16_t value = (int16_t)ADC;
    ADCSRA |= _BV(ADSC);
    ring[(uint8_t)(started - 1) % RING_SAMPLES] = value;
    started++;

    if (same_stimulus_ticks) same_stimulus_ticks--;
    const bool pulse_is_due = stimulator_tick(&stimulator, PIND & EMERGENCY_IN);
    OCR2A = stimulator.steps.level;
    if (pulse_is_due) {
        stamp(stimulator.steps.level, stimulator.steps.width_us);
        OCR1A = TCNT1 + 2 * (stimulator.steps.width_us - END_EARLY_US);
        TIFR1 = _BV(OCF1A);
        PORTB |= TRIGGER_OUT;
    }
}

ISR(TIMER1_COMPA_vect) { PORTB &= (uint8_t)~TRIGGER_OUT; }

ISR(INT0_vect) {
    if (!same_stimulus_ticks) stamp(0, 0);
}

/* An overrun overwrites bytes, which the frame's CRC then shows. */
ISR(USART_RX_vect) { received[received_in++] = UDR0; }

/* ---- Main loop ---- */

static uint32_t samples_taken(void) {
    uint32_t count;
    ATOMIC_BLOCK(ATOMIC_FORCEON) { count = started; }
    return count - 1;
}

static void send_status(bool only_if_changed) {
    static bool told_armed;
    static uint16_t told_token;
    bool armed;
    uint8_t fault;
    uint16_t token;
    steps_t steps;
    ATOMIC_BLOCK(ATOMIC_FORCEON) {
        armed = stimulator.armed;
        fault = stimulator.fault;
        token = stimulator.token;
        steps = stimulator.steps;
    }
    if (only_if_changed && armed == told_armed && token == told_token) return;
    const rtemg_train train = train_of_steps(steps);
    rtemg_send_status(&sender, armed, fault, token, &train);
    told_armed = armed;
    told_token = token;
}

static void introduce(void) {
    rtemg_send_description(&sender, sent);
    send_status(false);
}

static void send_syncs(void) {
    while (syncs_out != syncs_in) {
        sync_t sync;
        ATOMIC_BLOCK(ATOMIC_FORCEON) { sync = syncs[syncs_out++ % SYNC_SLOTS]; }
        const rtemg_train unknown = {.current_ua = RTEMG_UNKNOWN_CURRENT, .width_us = RTEMG_UNKNOWN_WIDTH};
        const rtemg_train known = train_of_steps((steps_t){sync.level, sync.width_us, 0});
        rtemg_send_sync(&sender, sync.counter, sync.level ? &known : &unknown);
    }
}

/* True if a frame was due. */
static bool send_samples(void) {
    static uint32_t introduced_at;
    const uint32_t waiting = samples_taken() - sent;
    if (waiting < FRAME_SAMPLES) return false;
    /* Skip what the tick is about to overwrite; the host sees the gap in the counter. */
    if (waiting > RING_SAMPLES - FRAME_SAMPLES) sent += waiting - FRAME_SAMPLES;
    int16_t frame[FRAME_SAMPLES];
    for (uint8_t i = 0; i < FRAME_SAMPLES; i++) frame[i] = ring[(uint8_t)(sent + i) % RING_SAMPLES];
    send_syncs();
    rtemg_send_samples(&sender, sent, frame, FRAME_SAMPLES);
    sent += FRAME_SAMPLES;
    if (sent - introduced_at >= SAMPLE_RATE_HZ / 2) {
        introduced_at = sent;
        introduce();
    }
    return true;
}

static void show_no_feedback(void) {
    PORTB &= (uint8_t)~FEEDBACK_LED;
    OCR2B = 0;
}

/* The place for your own use of the figures. */
static void on_feedback(const rtemg_feedback *feedback) {
    rtemg_figures figures;
    if (!rtemg_feedback_figures(feedback, 0, &figures) || figures.flags & RTEMG_OTHER_MUSCLE) return;
    const bool valid = figures.flags == 0 && figures.fatigue >= 0 && figures.fatigue <= 1;
    if (valid && feedback->age_ms < FEEDBACK_LIFE_MS) {
        OCR2B = (uint8_t)(255 * figures.fatigue + 0.5f);
        PORTB |= FEEDBACK_LED;
        feedback_stale_at = sent + (FEEDBACK_LIFE_MS - feedback->age_ms) * TICKS_PER_MS;
    } else {
        show_no_feedback();
    }
}

static void on_command(const rtemg_request *command) {
    steps_t steps;
    const bool in_range = command->type == RTEMG_STIMULATE && steps_of_train(&command->train, &steps);
    rtemg_result result;
    uint16_t token;
    ATOMIC_BLOCK(ATOMIC_FORCEON) {
        result = stimulator_obey(&stimulator, command, in_range ? &steps : NULL);
        token = stimulator.token;
    }
    rtemg_send_ack(&sender, command->sequence, result, token);
}

/* Answers at most one request, so that a flood cannot starve the samples. True if more bytes wait. */
static bool serve_host(void) {
    static rtemg_request request;
    static uint32_t heard_at;
    if (received_out != received_in) heard_at = sent;
    else if (sent - heard_at > HALF_FRAME_TICKS) rtemg_abandon_frame(&receiver);
    for (const uint8_t end = received_in; received_out != end;) {
        if (!rtemg_receive(&receiver, received[received_out++], &request)) continue;
        if (request.type == RTEMG_QUERY) introduce();
        else if (request.type == RTEMG_FEEDBACK) on_feedback(&request.feedback);
        else on_command(&request);
        break;
    }
    return received_out != received_in;
}

static void set_up(void) {
    /* The chip's own watchdog resets it, outputs off, if the main loop ever hangs. */
    MCUSR = 0;
    wdt_enable(WDTO_30MS);
    DDRB = TRIGGER_OUT | CURRENT_OUT | FEEDBACK_LED;
    DDRD = FATIGUE_OUT;
    PORTD = EMERGENCY_IN;

    sender.boot = (uint8_t)(eeprom_read_byte(BOOT_COUNT_IN_EEPROM) + 1);
    eeprom_write_byte(BOOT_COUNT_IN_EEPROM, sender.boot);
    stimulator.token = (uint16_t)sender.boot << 8;

    UCSR0A = _BV(U2X0);
    UCSR0C = _BV(UCSZ01) | _BV(UCSZ00);
    UBRR0 = F_CPU / 8 / BAUD - 1;
    UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0);

    /* A0 against AVcc at 250 kHz: 52 us a conversion. The first takes twice that, so it is done here. */
    ADMUX = _BV(REFS0);
    DIDR0 = _BV(ADC0D);
    ADCSRA = _BV(ADEN) | _BV(ADSC) | _BV(ADPS2) | _BV(ADPS1);
    loop_until_bit_is_clear(ADCSRA, ADSC);
    started = 1;

    /* Timer 0 ticks. Timer 1 counts half microseconds. Timer 2 makes 31 kHz PWM that is flat at 0. */
    TCCR0A = _BV(WGM01);
    OCR0A = F_CPU / 8 / SAMPLE_RATE_HZ - 1;
    TCCR0B = _BV(CS01);
    TIMSK0 = _BV(OCIE0A);
    TCCR1B = _BV(CS11);
    TIMSK1 = _BV(OCIE1A);
    TCCR2A = _BV(COM2A1) | _BV(COM2B1) | _BV(WGM20);
    TCCR2B = _BV(CS20);

    /* Rising edges on D2. */
    EICRA = _BV(ISC01) | _BV(ISC00);
    EIFR = _BV(INTF0);
    EIMSK = _BV(INT0);
    sei();
}

int main(void) {
    set_up();
    introduce();
    for (;;) {
        wdt_reset();
        const bool host_waits = serve_host();
        send_status(true);
        if ((int32_t)(sent - feedback_stale_at) >= 0) show_no_feedback();
        /* Should work arrive just before the sleep, the next tick ends it within 100 us. */
        if (!send_samples() && !host_waits) sleep_mode();
    }
}
